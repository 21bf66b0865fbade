"""The HTML report: one file, which shows what the run has and omits the rest."""

import base64
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from gadray.errors import InputError
from gadray.job.text import dump_yaml
from gadray.report.comparison import comparison
from gadray.report.methods import methods_paragraph
from gadray.report.run_tables import RunTables
from gadray.store.reader import Store

if TYPE_CHECKING:
    from gadray.report.drawing import Chart

_MARK = '<meta name="generator" content="gadray">'


@dataclass(frozen=True)
class Report:
    html: str
    charts: "list[Chart]"


def write_report(
    store: Store | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    run: str | None = None,
    figures: str | os.PathLike[str] | None = None,
) -> None:
    """Writes a run's report, as `gadray report` does, and with `figures` each figure there as SVG and PNG."""
    path = Path(path)
    try:
        if path.is_file() and path.suffix.lower() not in (".html", ".htm") and _MARK.encode() not in _start(path):
            raise InputError(f"{path}: exists and is no report, so it was left as it is. Choose another name.")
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


def build_report(store: Store, run: str | None) -> Report:
    facts = RunTables(store, store.info(run))
    info, recordings = facts.info, store.recordings(facts.info.id)
    checks = store.checks(info.id)
    charts = _charts(facts) if info.job.target else []
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gadray.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    html = environment.get_template("page.html.j2").render(
        info=info,
        checks=checks.to_dict("records"),
        comparison=comparison(store, info) if info.job.target else None,
        charts=[(chart, base64.b64encode(chart.render("svg")).decode()) for chart in charts],
        recordings=recordings.to_dict("records"),
        methods=methods_paragraph(facts, recordings),
        # A report is sent around, and paths tell of people and machines.
        job=dump_yaml(info.job.model_dump(mode="json", exclude={"store": True, "data": {"path"}})),
    )
    return Report(html, charts)


def _charts(facts: RunTables) -> "list[Chart]":
    from gadray.report.drawing import GREY, style
    from gadray.report.feature_charts import feature_charts
    from gadray.report.score_charts import score_charts
    from gadray.report.search_charts import search_charts

    info = facts.info
    # A figure travels without its page, so it carries its own caveats.
    stamps = {
        "simulated data": info.simulated,
        "quick run": info.quick,
        "shuffled labels": info.job.evaluation.shuffle_labels,
        "split by segment: says nothing about new people": facts.split == "segment",
    }
    stamp = ", ".join(text for text, holds in stamps.items() if holds)
    with style():
        charts = [*score_charts(facts), *feature_charts(facts), *search_charts(facts)]
        for chart in charts if stamp else []:
            chart.figure.suptitle(stamp, x=0.995, ha="right", fontsize=8, color=GREY)
    return charts


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(500)
