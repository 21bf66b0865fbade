"""The tables of a job with `vary`: each variant's main result, and the sentences that sum them up."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gadray.job.loading import variants
from gadray.job.schema import AUTO, BASELINE, Job
from gadray.report.run_tables import where
from gadray.report.variants import variant_checks
from gadray.results import TABLES, Results
from gadray.stats.comparisons import holm
from gadray.stats.intervals import ALPHA
from gadray.stats.metrics import headline_level, headline_metric


def variant_tables(job: Job, results: Results, runs: Sequence[str]) -> dict[str, pd.DataFrame]:
    """Return the tables variants and checks. `results` has these finished runs, in the order of `variants(job)`."""
    each = variants(job)
    choices = pd.DataFrame([variant.choices for variant in each])
    table = pd.DataFrame([_main_result(variant.job, results, run) for variant, run in zip(each, runs, strict=True)])
    # Variants of one question are no separate claims. Several targets are, so they form a family under each setting.
    settings = choices.drop(columns=[key for key in choices if _sets_the_target(key)])
    family = pd.factorize(np.array([repr(row) for row in settings.to_numpy().tolist()]))[0]
    table["p_holm"] = table.groupby(family)["p"].transform(lambda own: holm(own.tolist()))
    table["better"] &= table["p_holm"].round(12) < ALPHA
    table = choices.join(TABLES["variants"].from_rows(table))
    return {"variants": table, "checks": variant_checks(table, [results.checks(run) for run in runs])}


def _sets_the_target(key: str) -> bool:
    return key in ("target", "target.column", "target.threshold")


def _main_result(job: Job, results: Results, run: str) -> dict[str, Any]:
    assert job.target
    split, metric, recordings = job.evaluation.headline_split, headline_metric(job), results.recordings(run)
    scores = where(results.results(run), split=split, level=headline_level(job, split), metric=metric)
    auto, test = where(scores, model=AUTO).iloc[0], where(results.comparisons(run), split=split, model=AUTO).iloc[0]
    return {name: auto[name] for name in ("mean", "ci_low", "ci_high")} | {
        "p": test["p"] if split == "subject" else np.nan,  # The segment split gives no verdict.
        "better": bool(test["better"]),
        "outcome": job.outcome + (f" from {job.target.threshold:g}" if job.target.threshold is not None else ""),
        "metric": metric,
        "baseline": where(scores, model=BASELINE)["mean"].mean(),
        "subjects": recordings.loc[recordings["status"] == "ok", "subject"].nunique(),
        "run": run,
    }
