"""The HTML report: one self-contained file, with a section for each kind of result that the run has."""

import base64
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from gadray.errors import InputError
from gadray.job.text import dump_yaml
from gadray.report.methods import methods_paragraph
from gadray.report.model_table import model_table
from gadray.report.run_tables import RunTables
from gadray.store.reader import Store

if TYPE_CHECKING:
    from gadray.report.figures.drawing import Chart

_GENERATOR_TAG = b'<meta name="generator" content="gadray">'


@dataclass(frozen=True)
class Report:
    """The HTML page, and the figures that it embeds."""

    html: str
    charts: "list[Chart]"


def write_report(
    store: Store | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    run: str | None = None,
    figures: str | os.PathLike[str] | None = None,
) -> None:
    """Write a run's report as one self-contained HTML file, as `gadray report` does.

    Parameters
    ----------
    store : Store, str or path
        The store that holds the run, or its folder or s3:// URL.
    path : str or path
        The HTML file to write. An existing file is replaced only if its name ends in .html or .htm, or if it is
        a gadray report.
    run : str, optional
        A run's id, or a job's name for its latest run. Default: the store's latest run.
    figures : str or path, optional
        A folder in which to save each figure too, as SVG and PNG.

    Returns
    -------
    None

    Raises
    ------
    InputError
        If `path` is an existing file of another kind, or cannot be written.

    Examples
    --------
    >>> gadray.write_report("gadray.zarr", "report.html", figures="figures")  # doctest: +SKIP
    """
    path = Path(path)
    try:
        if path.is_file() and not _may_overwrite(path):
            raise InputError(f"{path}: is not a gadray report, so it was left as it is. Choose another name.")
        report = build_report(store if isinstance(store, Store) else Store(store), run)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(report.html, encoding="utf-8")
        if figures is not None:
            Path(figures).mkdir(parents=True, exist_ok=True)
            for chart in report.charts:
                for kind in ("svg", "png"):
                    Path(figures, f"{chart.name}.{kind}").write_bytes(chart.render(kind))
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be written ({error.strerror}). Choose another path.") from error


def build_report(store: Store, run_name: str | None) -> Report:
    """Return the run's report, without writing it."""
    run = RunTables(store, store.info(run_name))
    info, recordings = run.info, store.recordings(run.info.id)
    checks = store.checks(info.id)
    charts = _charts(run) if info.job.target else []
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gadray.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    html = environment.get_template("page.html.j2").render(
        info=info,
        checks=checks.to_dict("records"),
        models=model_table(store, info) if info.job.target else None,
        charts=[(chart, base64.b64encode(chart.render("svg")).decode()) for chart in charts],
        recordings=recordings.to_dict("records"),
        methods=methods_paragraph(run, recordings),
        # Paths are left out: a report is shared, and they can name people and machines.
        job=dump_yaml(info.job.model_dump(mode="json", exclude={"store": True, "data": {"path"}})),
    )
    return Report(html, charts)


def _charts(run: RunTables) -> "list[Chart]":
    from gadray.report.figures.drawing import GREY, style
    from gadray.report.figures.features import feature_charts
    from gadray.report.figures.scores import score_charts
    from gadray.report.figures.search import search_charts

    info = run.info
    # A figure may be copied out of the report, so each one shows the run's caveats.
    stamps = {
        "simulated data": info.simulated,
        "quick run": info.quick,
        "shuffled labels": info.job.evaluation.shuffle_labels,
        "split by segment: says nothing about new people": run.split == "segment",
    }
    stamp = ", ".join(text for text, holds in stamps.items() if holds)
    with style():
        charts = [*score_charts(run), *feature_charts(run), *search_charts(run)]
        for chart in charts if stamp else []:
            chart.figure.suptitle(stamp, x=0.995, ha="right", fontsize=8, color=GREY)
    return charts


def _may_overwrite(path: Path) -> bool:
    """Return whether an existing file is an HTML page, or a gadray report under another extension."""
    if path.suffix.lower() in (".html", ".htm"):
        return True
    with path.open("rb") as file:
        return _GENERATOR_TAG in file.read(500)
