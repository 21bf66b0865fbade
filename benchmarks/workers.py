"""Two workers against one in each stage, and how busy they are during the search."""

import tempfile
from pathlib import Path

import pandas as pd

import gadray
from benchmarks.timing import Row
from benchmarks.watching import command_seconds, submit, write_job

SEARCHING = {
    "data": {"simulate": {"groups": {"HC": 39, "GAD": 80}, "seconds": 600}},
    "windows": {"seconds": [10], "store_epochs": False},
    "target": {"column": "hama", "task": "regression"},
    # Without early stopping, so that every fit takes two seconds or more.
    "models": [{"model": "lightgbm", "params": {"max_rounds": 100, "patience": 100, "num_leaves": 31}}],
    "search": {"trials": 3, "inner_folds": 1},
    "evaluation": {"folds": 4, "repeats": 2},
}
SELECTING = SEARCHING | {
    "data": {"simulate": {"groups": {"HC": 20, "GAD": 20}, "seconds": 120}},
    "models": [{"model": "linear", "select": {"method": "joint", "repeats": 1, "folds": 2, "sizes": [30]}}],
    "search": {"trials": 0, "inner_folds": 1},
    "evaluation": {"folds": 3, "repeats": 1},
}


def measure():
    with tempfile.TemporaryDirectory() as folder:
        searching, job, store = _on_one_and_two(Path(folder, "searching"), SEARCHING)
        busy = store.fits()["seconds"].sum() / (2 * searching[1]["search"])
        fit_s = store.trials()["seconds"].median()
        print(f"Workers busy in the search stage, with fits of {fit_s:.1f} s: {busy:.0%} (target 90%)")
        print(f"gadray --help: {command_seconds('--help'):.2f} s (target 0.3)")
        print(f"Submitting a finished job again: {command_seconds('submit', job):.1f} s (target 5)")
        selecting, _, _ = _on_one_and_two(Path(folder, "selecting"), SELECTING)
    return [
        Row(f"Two workers, {stage} stage", "one worker", two[stage], one[stage], 1.8)
        for stage, (one, two) in {"prepare": searching, "select": selecting, "search": searching}.items()
    ]


def _on_one_and_two(folder, content):
    """Each run's seconds by stage, and the second run's job and store."""
    jobs = [write_job(folder / str(cpus), **content) for cpus in (1, 2)]
    stage_s = [submit(job, cpus).stage_s for cpus, job in enumerate(jobs, start=1)]
    stores = [gadray.open_store(job.with_name("store.zarr")) for job in jobs]
    pd.testing.assert_frame_equal(stores[0].predictions(), stores[1].predictions(), check_exact=True)
    return stage_s, jobs[1], stores[1]
