"""`gadray estimate` against real runs of three unlike jobs: `python -m benchmarks.estimate [--one-fold] [JOB...]`.

The estimate gets a quarter of its usual time, so that it must extrapolate as it does for a large job.
With --one-fold, the first outer fold of each model, window and split is run in this process and stands for the rest.
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

from threadpoolctl import threadpool_limits

import gadray
from benchmarks.race import DATA
from benchmarks.watching import submit, write_job
from gadray import api
from gadray.pipeline.capacity import Cluster, NodeType
from gadray.pipeline.estimate.costs import measure_job
from gadray.pipeline.estimate.forecast import Forecast, Venue
from gadray.pipeline.estimate.sample import busy_clock, prepare_sample
from gadray.pipeline.search.outer_fold import run_fold
from gadray.pipeline.search.tasks import list_searches, resolve_entry
from gadray.validation.model_spec import model_entries

BUDGET_S = 3
CHANNELS = ["F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2"]
COMMON = {"preprocess": {"artifacts": "none"}, "evaluation": {"folds": 3, "repeats": 1}}
JOBS = {
    "boosters": {
        "data": {"path": str(DATA / "mumtaz-mdd"), "channels": CHANNELS},
        "windows": {"seconds": [2, 10], "store_epochs": False},
        "features": ["pli"],
        "target": {"column": "group", "task": "classification"},
        "models": ["lightgbm", "svm"],
        "search": {"trials": 6, "inner_folds": 2},
    },
    "race": {
        "data": {"path": str(DATA / "miltiadous-dementia"), "channels": CHANNELS},
        "windows": {"seconds": [6], "store_epochs": False},
        "features": ["relative_power"],
        "target": {"column": "mmse", "task": "regression"},
        "models": ["xgboost", "knn"],
        "search": {"trials": 20, "strategy": "race"},
        "evaluation": {"folds": 3, "repeats": 1, "splits": ["subject", "segment"]},
    },
    "nets": {
        "data": {"simulate": {"groups": {"HC": 15, "GAD": 15}, "seconds": 120}, "channels": CHANNELS},
        "windows": {"seconds": [2], "store_epochs": True},
        "features": ["pli"],
        "target": {"column": "group", "task": "classification"},
        "models": ["mlp", {"model": "eegnet", "params": {"filters": 2}}],
        "search": {"trials": 0, "inner_folds": 1},
    },
}


def _from_first_folds(plan, folder):
    """Each model's seconds, from the real search of one outer fold of each window and split."""
    seconds = Counter()
    with threadpool_limits(1):
        study = prepare_sample(plan, str(folder / "whole"), float("inf")).study
        for search in list_searches(study):
            if search.outer.fold == 0:
                resolved, started = resolve_entry(plan.job, model_entries(plan.job)[search.entry]), busy_clock()
                list(run_fold(study, resolved, search, "cpu", after_crash=False))
                seconds[resolved.entry.label] += (busy_clock() - started) * plan.job.evaluation.folds
    return seconds


def compare(name, one_fold):
    with tempfile.TemporaryDirectory() as folder:
        job = write_job(folder, **COMMON | JOBS[name])
        plan = api.plan_job(job, data=None, store=None, overrides=(), quick=False)
        cost = measure_job(plan, lambda _: None, BUDGET_S)
        rows = {model.entry.label: model.seconds for model in cost.models[:-1]}
        if one_fold:
            true = _from_first_folds(plan, Path(folder))
        else:
            wall_s = submit(job).seconds
            true = Counter(gadray.open_store(plan.job.store).fits().groupby("model")["seconds"].sum().to_dict())
        rows["all models"], true["all models"] = sum(rows.values()), sum(true[model] for model in rows)
        if not one_fold:
            rows["wall time"] = Forecast(cost, Venue("two cores", Cluster((NodeType(2, 0),)))).wall_s
            true["wall time"] = wall_s
    for part, seconds in rows.items():
        print(f"| {name} | {part} | {seconds:.0f} s | {true[part]:.0f} s | {seconds / true[part]:.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    parser.add_argument("--one-fold", action="store_true")
    options = parser.parse_args()
    print("| Job | Part | Estimate | Run | Ratio (target 0.5 to 2) |\n|---|---|---|---|---|")
    for job_name in options.jobs:
        compare(job_name, options.one_fold)
