"""`gadray estimate` against real runs of unlike jobs: `python -m benchmarks.estimate [JOB...|papers]`.

For the small jobs the estimate gets a quarter of its usual time, so that it must extrapolate as it does for a large
one. The wide job, with PLI of all 19 channels, is too costly to time at full size even in the usual time.
"""

import sys
import tempfile

import gadray
from benchmarks.papers.runs import PAPERS, STORES, overrides
from benchmarks.race import DATA
from benchmarks.watching import submit, write_job
from gadray import api
from gadray.pipeline.capacity import Cluster, NodeType
from gadray.pipeline.estimate.costs import BUDGET_S, measure_job
from gadray.pipeline.estimate.forecast import Forecast, Venue

SMALL_BUDGET_S = BUDGET_S / 4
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
    "wide": {
        "data": {"path": str(DATA / "miltiadous-dementia")},
        "windows": {"seconds": [3], "store_epochs": False},
        "features": ["pli"],
        "target": {"column": "group", "task": "classification"},
        "models": ["lightgbm", "catboost"],
        "search": {"trials": 30, "strategy": "race"},
    },
}


def compare(name):
    with tempfile.TemporaryDirectory() as folder:
        job = write_job(folder, **COMMON | JOBS[name])
        plan = api.plan_job(job, data=None, store=None, overrides=(), quick=False)
        cost = measure_job(plan, lambda _: None, BUDGET_S if name == "wide" else SMALL_BUDGET_S)
        rows = {model.entry.label: model.seconds for model in cost.models[:-1]}
        true = {"wall time": submit(job).seconds}
        true |= gadray.open_store(plan.job.store).fits().groupby("model")["seconds"].sum().to_dict()
    rows["all models"], true["all models"] = sum(rows.values()), sum(true[model] for model in rows)
    rows["wall time"] = Forecast(cost, Venue("two cores", Cluster((NodeType(2, 0),)))).wall_s
    for part, seconds in rows.items():
        print(f"| {name} | {part} | {seconds:.0f} s | {true[part]:.0f} s | {seconds / true[part]:.2f} |", flush=True)


def compare_papers():
    """Estimate the runs that `make papers` has left in its stores."""
    for paper in reversed(PAPERS):
        store = gadray.open_store(STORES / f"{paper.name.lower()}.zarr")
        for name, (job, settings) in paper.runs().items():
            if not name.endswith(("_shuffled", "_recipe")):
                changes = overrides(name, settings)
                plan = api.plan_job(job, data=DATA / paper.cohort, store=None, overrides=changes, quick=False)
                seconds = sum(model.seconds - model.selection_s for model in measure_job(plan, lambda _: None).models)
                true = store.fits(name)["seconds"].sum()
                print(f"| {name} | all models | {seconds:.0f} s | {true:.0f} s | {seconds / true:.2f} |", flush=True)


if __name__ == "__main__":
    print("| Job | Part | Estimate | Run | Ratio (target 0.5 to 2) |\n|---|---|---|---|---|")
    for job_name in sys.argv[1:] or JOBS:
        compare_papers() if job_name == "papers" else compare(job_name)
