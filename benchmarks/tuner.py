"""The driver's cost for each fit, and from that the cores which one Tuner can keep busy.

The model only sleeps, so two cores can hold dozens of workers and the driver's CPU time is Tune's own.
"""

import time
from pathlib import Path

import numpy as np

import gadray
from benchmarks.watching import submit, write_job
from gadray.process_settings import changed

FIT_S = 60
WORKERS = (8, 64)
FITS_PER_SECOND = 8
TRIALS, SEARCHES_PER_WORKER = 3, 2


class Sleeper(gadray.Model):
    defaults = {"seconds": 0.0, "guess": 0.0}  # noqa: RUF012
    space = {"guess": {"uniform": [0, 1]}}  # noqa: RUF012

    def fit(self, samples):
        time.sleep(self.params["seconds"])

    def predict(self, samples):
        return np.full(len(samples), self.params["guess"])


def _cost_s(folder, workers):
    """The driver's CPU time in the search stage over its fits. The start of every actor and search is in it."""
    searches = SEARCHES_PER_WORKER * workers
    job = write_job(
        folder / str(workers),
        data={"simulate": {"groups": {"HC": 4, "GAD": 4}, "seconds": 20}, "channels": ["F7", "F8"]},
        preprocess={"artifacts": "none"},
        windows={"seconds": [10], "store_epochs": False},
        target={"column": "hama", "task": "regression"},
        models=[{"model": "sleeper", "params": {"seconds": workers / FITS_PER_SECOND}}],
        search={"trials": TRIALS, "inner_folds": 1},
        evaluation={"folds": 2, "repeats": searches // 2},
    )
    return submit(job, cpus=workers).driver_cpu_s["search"] / (searches * (TRIALS + 1))


def tuner(folder):
    (record := folder / "sleeper-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: sleeper\nVersion: 1\n")
    (record / "entry_points.txt").write_text("[gadray.models]\nsleeper = benchmarks.tuner:Sleeper\n")
    with changed({"PYTHONPATH": f"{folder}:{Path(__file__).parents[1]}"}):
        costs = [_cost_s(folder, workers) for workers in WORKERS]
    # n workers finish n fits in FIT_S, and the driver falls behind when those cost it more than that.
    growth = max((costs[1] - costs[0]) / (WORKERS[1] - WORKERS[0]), 0)
    limit = max(np.roots([growth, costs[1] - growth * WORKERS[1], -FIT_S]))
    measured = ", ".join(f"{1000 * cost:.1f} ms with {n} workers" for n, cost in zip(WORKERS, costs, strict=True))
    print(f"Driver CPU time per fit: {measured}. Estimated limit for {FIT_S} s fits: {limit:,.0f} cores (target 1,000)")
