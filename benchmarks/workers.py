"""Two workers against one in each stage, and how busy they are during the search."""

import tempfile
from pathlib import Path

import pandas as pd

import gadray
from benchmarks.timing import Row
from benchmarks.watching import command_seconds, submit, write_job

JOB = {
    "data": {"simulate": {"groups": {"HC": 39, "GAD": 80}, "seconds": 600}},
    "windows": {"seconds": [10], "store_epochs": False},
    "target": {"column": "hama", "task": "regression"},
    # Without early stopping, so that every fit takes two seconds or more.
    "models": [{"model": "lightgbm", "params": {"max_rounds": 200, "patience": 200, "num_leaves": 31}}],
    "search": {"trials": 2, "inner_folds": 1},
    "evaluation": {"folds": 4, "repeats": 2},
}


def measure():
    with tempfile.TemporaryDirectory() as folder:
        jobs = [write_job(Path(folder, str(cpus)), **JOB) for cpus in (1, 2)]
        one, two = submit(jobs[0], cpus=1), submit(jobs[1], cpus=2)
        stores = [gadray.open_store(job.with_name("store.zarr")) for job in jobs]
        pd.testing.assert_frame_equal(stores[0].predictions(), stores[1].predictions(), check_exact=True)

        busy = stores[1].fits()["seconds"].sum() / (2 * two.stage_s["search"])
        fit_s = stores[1].trials()["seconds"].median()
        print(f"Workers busy in the search stage, with fits of {fit_s:.1f} s: {busy:.0%} (target 90%)")
        print(f"gadray --help: {command_seconds('--help'):.2f} s (target 0.3)")
        print(f"Submitting a finished job again: {command_seconds('submit', jobs[1]):.1f} s (target 5)")
    return [
        Row(f"Two workers, {stage} stage", "one worker", two.stage_s[stage], one.stage_s[stage], 1.8)
        for stage in ("prepare", "search")
    ]
