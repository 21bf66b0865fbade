"""A run from start to end: its record in the store, then the stages prepare, select, search and results."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from gadray.cohort.sufficiency import check_sufficient
from gadray.errors import RunError, in_file
from gadray.features.registry import current_algorithms, is_microstates
from gadray.io.electrodes import standard_name
from gadray.job.loading import variants
from gadray.keys import digest
from gadray.models.registry import MODELS
from gadray.pipeline.plan.run_plan import Plan
from gadray.pipeline.progress import Progress
from gadray.process_settings import limited_threads
from gadray.store import runs
from gadray.store.atomic import read_record
from gadray.store.files import Files
from gadray.store.root import is_store
from gadray.store.scratch import Scratch
from gadray.store.tables import read_table

if TYPE_CHECKING:  # These load Ray or the statistics, which a finished run never needs.
    from gadray.pipeline.capacity import Placement
    from gadray.pipeline.search.tasks import SearchTask
    from gadray.store.study import Study


def is_finished(plan: Plan) -> bool:
    """Return whether the store holds this run complete, with no transient failure to retry."""
    files = Files(plan.job.store)
    snapshot = runs.latest_snapshot(files, plan.run_id) if is_store(files) else None
    if snapshot is None or not snapshot.complete or snapshot.retry:
        return False
    if plan.variants:
        return all(runs.is_registered(files, each.run_id) and is_finished(each) for each in plan.variants)
    # The cure for a damaged recording is to delete its folder, after which the run has work to do again.
    packs = [table for name, table in snapshot.tables.items() if name in ("packs", "external_packs")]
    paths = {path for table in packs for path in read_table(files, table)["path"]}
    return all(files.map(lambda path: read_record(files, path) is not None, paths))


def register(plan: Plan) -> None:
    for variant in plan.variants:
        register(variant)
    record = {
        "name": plan.job.name,
        "job": plan.job.model_dump(mode="json"),
        "classes": plan.cohort.classes,
        "channels": [standard_name(channel) for channel in plan.job.data.channels],
        "simulated": plan.cohort.simulated,
        "notes": plan.cohort.notes,
        "algorithms": current_algorithms(plan.job.all_features),
        "packages": runs.package_versions(),
    }
    gathered = {"variants": [variant.run_id for variant in plan.variants]} if plan.variants else {}
    runs.register(plan.job.store, plan.run_id, record | gathered)


@dataclass
class _Prepared:
    """A run whose recordings and features are in the store."""

    store: str
    run: str
    tables: dict[str, pd.DataFrame]
    snapshot: runs.Snapshot
    retry: bool
    study: Study | None = None
    """None for a job that has no tables of results."""
    searches: list[SearchTask] = field(default_factory=list)
    reused: dict[str, bytes] = field(default_factory=dict)
    """The results of those searches that some run had finished before."""


def execute(plan: Plan, progress: Progress, ray_lives_on: bool = True) -> None:
    """Run every stage, computing only what the store lacks. Ray must be connected.

    The variants of a job go through each stage together. With `ray_lives_on`, an interrupted search frees its actors,
    since that Ray will be used again.
    """
    from gadray.pipeline import capacity
    from gadray.validation.model_spec import model_entries

    plans = [each for each in plan.variants if not is_finished(each)] if plan.variants else [plan]
    plans = list({each.run_id: each for each in plans}.values())  # A quick run can shrink two variants to one job.
    placements = [[capacity.placement(e, MODELS.load(e.model)) for e in model_entries(each.job)] for each in plans]
    for each in plans:
        capacity.check_nodes(each)
    scratch = Scratch(Files(plan.job.store), plan.run_id)
    names = {own.run_id: variant.name for own, variant in zip(plan.variants, variants(plan.job), strict=True)}
    prepared = []
    for each in plans:
        with in_file(names[each.run_id]) if names else nullcontext():
            prepared.append(_prepare(each, scratch, progress))
    for transient_failures in ("provisional", "crashes"):
        scratch.remove(transient_failures)
    if plan.job.target:
        _search(prepared, placements, scratch, progress, ray_lives_on)
    if plan.variants:
        _conclude_variants(plan, prepared, progress)
    else:
        _conclude(prepared[0], progress)
    if not set(scratch.names("provisional")) - set(scratch.names("folds")):
        scratch.remove()


def _prepare(plan: Plan, scratch: Scratch, progress: Progress) -> _Prepared:
    from gadray.pipeline.plan.feature_arrays import required_arrays
    from gadray.pipeline.prepare.inclusion import include_recordings
    from gadray.pipeline.prepare.stage import prepare
    from gadray.store.study import Study

    job, run, files = plan.job, plan.run_id, Files(plan.job.store)
    required = required_arrays(job)
    failures = prepare(plan, required, progress)
    included = include_recordings(plan, required, failures)
    tables = dict(included.tables)
    if plan.external and (tables["recordings"]["status"] == "ok").any():
        from gadray.pipeline.external import prepare_external

        external, external_failures = prepare_external(plan, required, tables, progress)
        tables, failures = tables | external, failures | external_failures
    content = digest([table.to_csv() for table in tables.values()])
    snapshot = runs.latest_snapshot(files, run)
    if snapshot is None or snapshot.content != content or snapshot.complete:
        snapshot = runs.publish_snapshot(files, run, tables, content=content, complete=False)
    check_sufficient(job, included.entries, plan.cohort.classes)
    prepared = _Prepared(job.store, run, tables, snapshot, any(failure.transient for failure in failures.values()))
    if job.target or job.norms or any(is_microstates(entry) for entry in job.features):
        prepared.study = study = Study(files, runs.read_info(files, run), tables["recordings"], tables["packs"])
        study.scratch = scratch
        if plan.external:
            study.add_external(tables["external_recordings"], tables["external_packs"])
    return prepared


def _search(
    prepared: list[_Prepared],
    placements: list[list[Placement]],
    scratch: Scratch,
    progress: Progress,
    ray_lives_on: bool,
) -> None:
    """Run the searches that no run has finished, each once however many variants need it."""
    # A job of features alone has no use for Tune or the statistics, which take seconds to load.
    from gadray.pipeline.search.stage import Searches, run_searches
    from gadray.pipeline.search.tasks import with_keys
    from gadray.pipeline.select import select_jointly
    from gadray.validation.evaluation import list_searches

    work, seen = [], set[str]()
    for each, own_placements in zip(prepared, placements, strict=True):
        assert each.study
        each.searches = with_keys(each.study, list_searches(each.study))
        distinct = {search.key: search for search in each.searches}
        each.reused = scratch.finished_folds(distinct)
        todo = [search for key, search in distinct.items() if key not in each.reused and key not in seen]
        seen.update(distinct)
        select_jointly(each.study, todo, progress)
        work.append(Searches(each.study, todo, [distinct[key] for key in each.reused], own_placements))
    run_searches(work, progress, ray_lives_on)


def _conclude(prepared: _Prepared, progress: Progress, on_worker: bool = False) -> None:
    """Compute a run's tables, and publish them."""
    tables: Mapping[str, pd.DataFrame] = {}
    folds: dict[str, bytes] = {}
    if (study := prepared.study) and study.job.target is None:
        from gadray.pipeline.results.group_differences import group_tables

        tables = {name: table for name, table in group_tables(study).items() if len(table)}
    elif study:
        from gadray.pipeline.results.stage import compute_results

        tables, folds = compute_results(study, prepared.searches, prepared.reused, prepared.tables, progress, on_worker)
    runs.publish_snapshot(
        Files(prepared.store),
        prepared.run,
        tables,
        content=prepared.snapshot.content,
        complete=True,
        retry=prepared.retry or any(search.key not in folds for search in prepared.searches),
        inherited=prepared.snapshot.tables,
        folds=folds,
    )


def _conclude_variants(plan: Plan, prepared: list[_Prepared], progress: Progress) -> None:
    """Have the workers write each variant's tables and report, and then publish the table of all."""
    from gadray.pipeline.ray_data import run_tasks
    from gadray.pipeline.results.variants import variant_tables
    from gadray.store.reader import Store

    stage = progress.stage("results", "variants", len(plan.variants), len(plan.variants) - len(prepared))
    if len(run_tasks(_conclude_with_report, prepared, stage.advance)) < len(prepared):
        raise RunError("A variant's results crashed their worker each time. Give the workers more memory, and resume.")
    ids = [variant.run_id for variant in plan.variants]
    tables = variant_tables(plan.job, Store(plan.job.store), ids)
    runs.publish_snapshot(Files(plan.job.store), plan.run_id, tables, content=digest(ids), complete=True)


def _conclude_with_report(prepared: _Prepared) -> str:
    from gadray.report.closing import save_report
    from gadray.store.reader import Store

    with limited_threads(1):
        _conclude(prepared, Progress(silent=True), on_worker=True)
        save_report(Store(prepared.store), prepared.run, refresh=True)
    return ""
