"""The stages of a run, in order: prepare, select, search, aggregate."""

import pandas as pd

from gadray.cohort.sufficiency import check_sufficient
from gadray.errors import RunError
from gadray.evaluation.recipe import model_entries
from gadray.keys import digest
from gadray.models.registry import MODELS
from gadray.pipeline import capacity
from gadray.pipeline.packs import needed_packs
from gadray.pipeline.plan import Plan
from gadray.pipeline.prepare import prepare
from gadray.pipeline.progress import Progress
from gadray.pipeline.roster import make_roster
from gadray.store.files import Files
from gadray.store.runs import latest_snapshot, publish_snapshot, read_info
from gadray.store.scratch import Scratch, decode
from gadray.store.study import Study


def run_stages(plan: Plan, progress: Progress, ray_lives_on: bool) -> None:
    job, run, files = plan.job, plan.run_id, Files(plan.job.store)
    placements = [capacity.placement(entry, MODELS.load(entry.model)) for entry in model_entries(job)]
    capacity.check_nodes(plan)

    needed = needed_packs(job)
    failures = prepare(plan, needed, progress)
    roster = make_roster(plan, needed, failures)
    content = digest([table.to_csv() for table in roster.tables.values()])
    prepared = latest_snapshot(files, run)
    if prepared is None or prepared.content != content or prepared.complete:
        prepared = publish_snapshot(files, run, roster.tables, content=content, complete=False)
    check_sufficient(job, roster.entries, plan.cohort.classes)

    scratch = Scratch(files, run)
    for earlier_bad_luck in ("provisional", "crashes"):
        scratch.remove(earlier_bad_luck)
    tables: dict[str, pd.DataFrame] = {}
    folds: dict[str, bytes] = {}
    if job.target:
        study = Study(files, read_info(files, run), roster.tables["recordings"], roster.tables["packs"])
        tables, folds = _evaluate(study, roster.tables, placements, progress, ray_lives_on)
    unfinished = bool(set(scratch.names("provisional")) - set(folds))
    retry = unfinished or any(failure.transient for failure in failures.values())
    publish_snapshot(
        files,
        run,
        tables,
        content=content,
        complete=True,
        retry=retry,
        inherited=prepared.tables,
        folds=folds,
    )
    if not unfinished:
        scratch.remove()


def _evaluate(
    study: Study,
    prepared: dict[str, pd.DataFrame],
    placements: list[capacity.Placement],
    progress: Progress,
    ray_lives_on: bool,
) -> tuple[dict[str, pd.DataFrame], dict[str, bytes]]:
    """The tables of results, and the folds that later runs may reuse."""
    # A job of features alone has no use for Tune or the statistics, which take seconds to load.
    from gadray.evaluation.aggregate import aggregate
    from gadray.evaluation.sentences import SEGMENT_CAVEAT
    from gadray.pipeline.collect import collect
    from gadray.pipeline.differences import difference_table
    from gadray.pipeline.searches import list_searches
    from gadray.pipeline.selecting import select_jointly
    from gadray.pipeline.tuning import run_searches

    info, scratch = study.info, Scratch(study.files, study.info.id)
    searches = list_searches(study)
    distinct = {search.key: search for search in searches}
    folds = scratch.finished_folds(distinct)
    todo = [search for key, search in distinct.items() if key not in folds]
    select_jointly(study, todo, progress)
    run_searches(study, todo, [distinct[key] for key in folds], placements, progress, ray_lives_on)

    stage = progress.stage("results", "steps", total=3)
    results = {}
    for key in distinct:
        if content := folds.get(key) or scratch.read(f"folds/{key}"):
            folds[key] = content
        elif (content := scratch.read(f"provisional/{key}")) is None:
            raise RunError(f"The run {info.id} ended with searches missing. Submit the job again to resume it.")
        results[key] = decode(content)
    tables = collect(study, searches, results)
    del results
    stage.advance()
    tables |= aggregate(
        study.job,
        info.classes,
        prepared["recordings"],
        tables["fits"],
        tables["predictions"],
        tables["permuted_predictions"],
        prepared["overlaps"],
        simulated=info.simulated,
    )
    tables["results"].insert(0, "run", info.id)
    caveat = tables["results"]["split"].map({"subject": "", "segment": SEGMENT_CAVEAT}).astype("category")
    tables["results"] = tables["results"].assign(quick=info.quick, simulated=info.simulated, caveat=caveat)
    stage.advance()
    tables["group_differences"] = difference_table(study)
    stage.advance()
    return {name: table for name, table in tables.items() if len(table)}, folds
