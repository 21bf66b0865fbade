"""The order of the report: its sections, and the figures and tables that a run has for each."""

from collections.abc import Iterator
from dataclasses import dataclass

from gadray.report.figures.drawing import Chart, stamp, style
from gadray.report.figures.group_maps import group_charts
from gadray.report.figures.importance import importance_charts
from gadray.report.figures.participants import flow_chart, spectrum_chart
from gadray.report.figures.predictions import calibration_charts, prediction_chart
from gadray.report.figures.scores import learning_curve_chart, score_chart, split_chart, subgroup_chart
from gadray.report.figures.search import search_charts
from gadray.report.figures.selection import selection_charts
from gadray.report.run_tables import RunTables
from gadray.report.tables import Table, covariates, performance

Block = Chart | Table


@dataclass(frozen=True)
class Section:
    anchor: str
    title: str
    blocks: list[Block]


def sections(run: RunTables) -> list[Section]:
    """Return the sections that have something to show. Each figure carries the run's caveats."""
    builders = {
        ("performance", "Performance"): _performance,
        ("calibration", "Calibration and clinical use"): _calibration,
        ("covariates", "Covariates and subgroups"): _covariates,
        ("participants", "Participants"): _participants,
        ("signal", "Signal quality"): _signal,
        ("features", "Single features"): group_charts,
        ("explanation", "What the models used"): _explanation,
        ("search", "The search"): search_charts,
    }
    with style():
        found = [Section(*names, [block for block in build(run) if block]) for names, build in builders.items()]
        for chart in charts(found):
            stamp(chart.figure, run.caveats)
    return [section for section in found if section.blocks]


def charts(found: list[Section]) -> list[Chart]:
    return [block for section in found for block in section.blocks if isinstance(block, Chart)]


def tables(found: list[Section]) -> list[Table]:
    return [block for section in found for block in section.blocks if isinstance(block, Table)]


def _performance(run: RunTables) -> Iterator[Block | None]:
    if run.models:
        yield score_chart(run)
    if run.job.target:
        yield performance.model_table(run)
    if not run.models:
        return
    yield performance.external_table(run)
    if len(run.job.evaluation.splits) == 2:
        yield split_chart(run)
    yield performance.accuracy_table(run)
    yield prediction_chart(run)
    yield learning_curve_chart(run)
    yield from performance.band_tables(run)
    yield from performance.metric_tables(run)


def _calibration(run: RunTables) -> Iterator[Block | None]:
    figures = list(calibration_charts(run))
    yield from figures[:1]
    yield performance.calibration_table(run)
    yield from figures[1:]


def _covariates(run: RunTables) -> Iterator[Block | None]:
    if run.job.target:
        yield covariates.added_value_table(run)
        yield covariates.confound_table(run)
        yield subgroup_chart(run)
        yield covariates.subgroup_table(run)


def _participants(run: RunTables) -> Iterator[Block | None]:
    yield flow_chart(run)
    yield from covariates.characteristics_tables(run)


def _signal(run: RunTables) -> Iterator[Block | None]:
    yield spectrum_chart(run)
    yield from covariates.recording_tables(run)


def _explanation(run: RunTables) -> Iterator[Block | None]:
    yield from importance_charts(run)
    yield from selection_charts(run)
