"""The results stage: reads every outer fold's result, and computes the run's tables."""

from collections.abc import Mapping

import pandas as pd

from gadray.errors import RunError
from gadray.pipeline.permutations import run_shared_fits
from gadray.pipeline.progress import Progress
from gadray.pipeline.results.group_differences import group_tables
from gadray.pipeline.results.tables import run_tables
from gadray.pipeline.search.tasks import SearchTask
from gadray.store.scratch import decode
from gadray.store.study import Study
from gadray.validation.evaluation import gather
from gadray.validation.outer_fold import FoldResult


def compute_results(
    study: Study,
    searches: list[SearchTask],
    reused: Mapping[str, bytes],
    prepared: Mapping[str, pd.DataFrame],
    progress: Progress,
    on_worker: bool = False,
) -> tuple[dict[str, pd.DataFrame], dict[str, bytes]]:
    """Return the tables of results, and the finished folds that later runs may reuse."""
    info, scratch = study.info, study.scratch
    shared = run_shared_fits(study, progress, on_worker)
    stage = progress.stage("results", "steps", total=3)
    folds, results = dict(reused), {}
    for key in dict.fromkeys(search.key for search in searches):
        if content := folds.get(key) or scratch.read(f"folds/{key}"):
            folds[key] = content
        elif (content := scratch.read(f"provisional/{key}")) is None:
            raise RunError(f"The run {info.id} ended with searches missing. Submit the job again to resume it.")
        results[key] = FoldResult.from_stored(decode(content), study)
    evaluated = gather(study, [(search, results[search.key]) for search in searches], shared)
    stage.advance()
    groups = group_tables(study)
    stage.advance()
    tables = run_tables(study, evaluated, prepared, groups, info.id, info.simulated, info.notes)
    stage.advance()
    return tables, folds
