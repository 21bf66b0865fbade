"""The HTML report: one self-contained file, with a section for each kind of result that the run has."""

import base64
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from gadray.errors import InputError, suggest
from gadray.job.loading import value_labels
from gadray.job.schema import Job
from gadray.job.text import dump_yaml
from gadray.report import tables
from gadray.report.checklist import checklist
from gadray.report.controls import band_score_table, control_table
from gadray.report.figures.controls import band_score_chart, control_chart
from gadray.report.figures.drawing import Chart, render, stamp, style
from gadray.report.figures.group_maps import group_charts
from gadray.report.figures.importance import importance_charts, selection_charts
from gadray.report.figures.norms import deviation_charts, microstate_chart
from gadray.report.figures.participants import flow_chart, spectrum_chart
from gadray.report.figures.predictions import calibration_charts, prediction_chart
from gadray.report.figures.scores import learning_curve_chart, score_chart, site_chart, split_chart, subgroup_chart
from gadray.report.figures.search import search_charts
from gadray.report.figures.specification import specification_charts
from gadray.report.methods import methods_paragraphs
from gadray.report.run_tables import RunTables
from gadray.report.tables import Table
from gadray.report.terminal import accuracy_sentences
from gadray.report.variants import variant_methods, variant_table
from gadray.results import TABLES
from gadray.store.reader import Store
from gadray.store.runs import RunInfo

_GENERATOR_TAG = b'<meta name="generator" content="gadray">'
_MAX_UNFOLDED_ROWS = 30
_MAX_UNFOLDED_COLUMNS = 9
_MAX_UNFOLDED_BLOCKS = 6
"""A section with more figures of single features shows only their titles until they are clicked."""


@dataclass(frozen=True)
class Report:
    """The HTML page, with the figures that it embeds and the files that it offers, by their names."""

    html: str
    figures: dict[str, Figure]
    files: dict[str, bytes]


def write_report(
    store: Store | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    run: str | None = None,
    figures: str | os.PathLike[str] | None = None,
    tables: str | os.PathLike[str] | None = None,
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
    tables : str or path, optional
        A folder in which to save, as CSV, the report's tables and the unrounded results, the methods as
        methods.txt, and what a reviewer needs to repeat the run: job.yaml, packages.csv and inputs.csv.

    Returns
    -------
    None
        For a job with `vary`, each variant's report goes into a folder beside `path`, and its figures and tables into
        a folder of their own.

    Raises
    ------
    InputError
        If `path` is an existing file of another kind, or cannot be written.

    Examples
    --------
    >>> gadray.write_report("gadray.zarr", "report.html", figures="paper", tables="paper")
    """

    if not _may_write(Path(path)):
        raise InputError(f"{path}: is not a gadray report, so it was left as it is. Choose another name.")
    store = _opened(store)
    info, beside = store.info(run), Path(path).with_name(f"{Path(path).stem}-variants")
    report = build_report(store, info.id, f"{beside.name}/")
    for variant in info.variants:
        figures_of, tables_of = (None if folder is None else Path(folder, variant) for folder in (figures, tables))
        write_report(store, beside / f"{variant}.html", run=variant, figures=figures_of, tables=tables_of)
    files = {}
    if tables is not None:
        saved = report.files | _unformatted(store, info) | _provenance(store, info)
        files = {Path(tables, name): text for name, text in saved.items()}
    if figures is not None:
        for name, figure in report.figures.items():
            files |= {Path(figures, f"{name}.{kind}"): render(figure, kind) for kind in ("svg", "png")}
    write_file(path, report.html.encode(errors="replace"))
    for file, content in files.items():
        write_file(file, content)


def report_figures(store: Store | str | os.PathLike[str], run: str | None = None) -> dict[str, Figure]:
    """Return all figures of a run's report as matplotlib figures.

    Parameters
    ----------
    store : Store, str or path
        The store that holds the run, or its folder or s3:// URL.
    run : str, optional
        A run's id, or a job's name for its latest run. Default: the store's latest run.

    Returns
    -------
    dict of str to matplotlib.figure.Figure
        The figures in the report's order, by the names under which `write_report` saves them. They are new on each
        call, and pyplot does not manage them, so they need no closing.

    Examples
    --------
    >>> for name, figure in gadray.report_figures("gadray.zarr").items():
    ...     figure.savefig(f"{name}.pdf")
    """

    store = _opened(store)
    return {chart.name: chart.figure for chart in charts(sections(RunTables(store, store.info(run))))}


def report_figure(store: Store | str | os.PathLike[str], name: str, run: str | None = None) -> Figure:
    """Return one figure of a run's report as a matplotlib figure.

    Parameters
    ----------
    store : Store, str or path
        The store that holds the run, or its folder or s3:// URL.
    name : str
        The figure's name, such as "scores", "predictions", "calibration" or "spectra".
    run : str, optional
        A run's id, or a job's name for its latest run. Default: the store's latest run.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the run's report has no figure of that name.

    Examples
    --------
    >>> figure = gadray.report_figure("gadray.zarr", "scores")
    >>> figure.axes[0].set_title("Figure 2")
    >>> figure.savefig("figure2.pdf")
    """
    store = _opened(store)
    figures = report_figures(store, run)
    if name not in figures:
        raise InputError(f"{store.path}: the run's report has no figure '{name}'. {suggest(name, figures)}")
    return figures[name]


def _provenance(store: Store, info: RunInfo) -> dict[str, bytes]:
    """Return the job with every default filled in, the packages' versions, and the hash of each input."""
    columns = ["recording", "subject", "status", "input_hash"]
    cohorts = [t for run in info.variants or [info.id] for t in (store.recordings(run), store.external_recordings(run))]
    inputs = pd.concat([table.reindex(columns=["cohort", *columns]) for table in cohorts if len(table)])
    packages = pd.DataFrame(info.packages.items(), columns=["package", "version"])
    job = f"# The job of the run {info.id}. Its paths are left out: give the cohort with --data.\n{_job_text(info.job)}"
    return {
        "job.yaml": job.encode(errors="replace"),
        "packages.csv": _csv(packages),
        "inputs.csv": _csv(inputs.drop_duplicates()),
    }


def _job_text(job: Job) -> str:
    """Return the job without its paths. A report is shared, and they can name people and machines."""

    def without_paths(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: without_paths(inner) for key, inner in value.items() if key != "path"}
        return list(map(without_paths, value)) if isinstance(value, list) else value

    content = without_paths(job.model_dump(mode="json", exclude={"store"}))
    for key in (key for key in job.vary if key.endswith(".path")):
        content["vary"][key] = value_labels(key, job.vary[key])
    return dump_yaml(content)


def _csv(table: pd.DataFrame) -> bytes:
    return tables.safe_for_spreadsheets(table).to_csv(index=False).encode("utf-8-sig", errors="replace")


def _unformatted(store: Store, info: RunInfo) -> dict[str, bytes]:
    """Return the results tables with all their digits, as CSV files by name."""
    caveats, files = RunTables(store, info).caveats, {}
    for name in ("variants", "results", "checks") if info.variants else TABLES:
        if TABLES[name].saved and len(table := store.table(name, info.id)):
            files[f"{name}.csv"] = _csv(table.assign(run_caveats=caveats) if caveats else table)
    return files


def _opened(store: Store | str | os.PathLike[str]) -> Store:
    return store if isinstance(store, Store) else Store(store)


def build_report(store: Store, run_name: str | None, variants_folder: str = "") -> Report:
    """Return the run's report, without writing it. It links to the reports of any variants in `variants_folder`."""
    run = RunTables(store, store.info(run_name))
    found, is_one = sections(run, variants_folder), not run.info.variants
    methods = methods_paragraphs(run) if is_one else {"Variants": " ".join(variant_methods(run.table("variants")))}
    names = {block.name for section in found for block in section.blocks}
    closing = [Section("checklist", "TRIPOD+AI checklist", [checklist(run, names)])] if run.models and is_one else []
    blocks = [block for section in [*found, *closing] for block in section.blocks]
    files = {f"table_{block.name}.csv": block.csv(run.caveats) for block in blocks if isinstance(block, Table)}
    text = "\n".join(f"{heading}\n\n{paragraph}\n" for heading, paragraph in methods.items())
    files["methods.txt"] = text.encode(errors="replace")

    def is_folded(section: Section, block: Chart | Table) -> bool:
        if isinstance(block, Table):
            large = len(block.rows) > _MAX_UNFOLDED_ROWS or len(block.header) > _MAX_UNFOLDED_COLUMNS
            return large and block.name not in ("models", "participants", "tripod_ai", "variants")
        many = section.anchor == "features" and len(section.blocks) > _MAX_UNFOLDED_BLOCKS
        return many and block is not section.blocks[0] and block.name != "microstates"

    html = template("page.html.j2").render(
        info=run.info,
        leading=run.checks[0].to_dict("records"),
        checks=run.checks[1].to_dict("records"),
        accuracy=accuracy_sentences(run) if is_one else [],
        scoring=tables.describe_run(run),
        sections=found,
        closing=closing,
        svgs={chart.name: render(chart.figure, "svg") for chart in charts(found)},
        files=files,
        is_folded=is_folded,
        methods=methods,
        job=_job_text(run.job),
    )
    return Report(html, {chart.name: chart.figure for chart in charts(found)}, files)


def template(name: str) -> jinja2.Template:
    loader = jinja2.PackageLoader("gadray.report", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment.get_template(name)


def _may_write(path: Path) -> bool:
    """Return whether the path is free, or holds an HTML page or a gadray report under another extension."""
    return path.suffix.lower() in (".html", ".htm") or not path.is_file() or is_ours(path)


def is_ours(path: Path) -> bool:
    """Return whether gadray wrote this page."""
    try:
        with path.open("rb") as file:
            return _GENERATOR_TAG in file.read(500)
    except OSError:
        return False


Block = Chart | Table


@dataclass(frozen=True)
class Section:
    anchor: str
    title: str
    blocks: list[Block]


def sections(run: RunTables, variants_folder: str = "") -> list[Section]:
    """Return the sections that have something to show. Each figure carries the run's caveats."""
    builders: dict[tuple[str, str], Callable[[RunTables], Iterable[Block | None]]] = {
        ("performance", "Performance"): _performance,
        ("controls", "Does it come from the brain?"): _controls,
        ("calibration", "Calibration and clinical use"): _calibration,
        ("covariates", "Covariates and subgroups"): _covariates,
        ("participants", "Participants"): lambda run: [flow_chart(run), *tables.characteristics_tables(run)],
        ("signal", "Signal quality"): lambda run: [spectrum_chart(run), *tables.recording_tables(run)],
        ("features", "Single features"): lambda run: [*group_charts(run), microstate_chart(run)],
        ("norms", "Deviations from the norms"): deviation_charts,
        ("explanation", "What the models used"): lambda run: [*importance_charts(run), *selection_charts(run)],
        ("search", "The search"): search_charts,
    }
    if run.info.variants:
        table = run.table("variants")
        builders = {
            ("variants", "Does the result hold?"): lambda _: [
                *specification_charts(table),
                variant_table(table, variants_folder),
            ]
        }
    with style():
        found = [Section(*names, list(filter(None, build(run)))) for names, build in builders.items()]
        for chart in charts(found):
            stamp(chart.figure, run.caveats)
    return [section for section in found if section.blocks]


def charts(found: list[Section]) -> list[Chart]:
    return [block for section in found for block in section.blocks if isinstance(block, Chart)]


def _performance(run: RunTables) -> Iterator[Block | None]:
    if not run.models:
        yield tables.model_table(run) if run.job.target else None
        return
    yield from (score_chart(run), tables.model_table(run), tables.external_table(run))
    yield from (site_chart(run), tables.sites_table(run))
    if len(run.job.evaluation.splits) == 2:
        yield split_chart(run)
    yield from (tables.accuracy_table(run), tables.pairs_table(run), prediction_chart(run), learning_curve_chart(run))
    yield from (*tables.band_tables(run), *tables.metric_tables(run))


def _controls(run: RunTables) -> list[Block | None]:
    return [control_chart(run), control_table(run), band_score_chart(run), band_score_table(run)]


def _calibration(run: RunTables) -> list[Block]:
    figures = list(calibration_charts(run))
    return [*figures[:1], tables.calibration_table(run), *figures[1:]]


def _covariates(run: RunTables) -> list[Block | None]:
    tests = tables.added_value_table(run), tables.adjustment_table(run), tables.confound_table(run)
    return [*tests, subgroup_chart(run), tables.subgroup_table(run)]


def write_file(path: str | os.PathLike[str], content: bytes) -> None:
    """Write the file, and the folders that lead to it."""
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_bytes(content)
    except OSError as error:
        name = error.filename or path
        raise InputError(f"{name}: cannot be written ({error.strerror}). Choose another path.") from error
