"""The results stage, on the driver: reads every outer fold's result, and computes the run's tables."""

from collections.abc import Mapping

import pandas as pd

from gadray.errors import RunError
from gadray.pipeline.permutations import run_permutations, shares_permutations
from gadray.pipeline.progress import Progress
from gadray.pipeline.results.group_differences import group_tables
from gadray.pipeline.results.statistics import aggregate
from gadray.pipeline.results.tables import collect
from gadray.pipeline.search.tasks import SearchTask
from gadray.report.sentences import SEGMENT_CAVEAT
from gadray.store.scratch import Scratch, decode
from gadray.store.study import Study


def compute_results(
    study: Study,
    searches: list[SearchTask],
    reused: Mapping[str, bytes],
    prepared: Mapping[str, pd.DataFrame],
    progress: Progress,
) -> tuple[dict[str, pd.DataFrame], dict[str, bytes]]:
    """Return the tables of results, and the finished folds that later runs may reuse."""
    info, scratch = study.info, Scratch(study.files, study.info.id)
    permutations = run_permutations(study, progress) if shares_permutations(study.job) else pd.DataFrame()
    stage = progress.stage("results", "steps", total=3)
    folds, results = dict(reused), {}
    for key in dict.fromkeys(search.key for search in searches):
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
        optional={**prepared, **tables, "permutations": permutations},
    )
    tables["results"].insert(0, "run", info.id)
    caveat = (
        tables["results"]["split"].map({"subject": "", "external": "", "segment": SEGMENT_CAVEAT}).astype("category")
    )
    tables["results"] = tables["results"].assign(quick=info.quick, simulated=info.simulated, caveat=caveat)
    stage.advance()
    groups = group_tables(study)
    tables |= groups | {"checks": pd.concat([tables["checks"], groups["checks"]], ignore_index=True)}
    stage.advance()
    return {name: table for name, table in tables.items() if len(table)}, folds
