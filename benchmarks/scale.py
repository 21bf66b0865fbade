"""`python -m benchmarks.scale [NAME...]`: each size beside a smaller one, to show how time and memory grow."""

import sys
import tempfile
from pathlib import Path

from benchmarks.tuner import tuner
from benchmarks.watching import command_seconds, submit, write_job
from gadray.job.schema import DEFAULT_CHANNELS

LENGTHS = list(range(2, 21, 2))
SWEEP = {"seconds": LENGTHS, "store_epochs": [10]}
SCORE = {"column": "hama", "task": "regression"}
GRID = [f"{row}{n}" for row in ("AF", "F", "FC", "C", "CP", "P", "PO") for n in ("z", 1, 2, 3, 4, 5, 6)]
DENSE_CHANNELS = list(dict.fromkeys([*DEFAULT_CHANNELS, *GRID, "Fpz", "Oz", "FT7", "FT8", "TP7", "TP8", "PO7"]))


def cohort(subjects, seconds, **data):
    return {
        "simulate": {"groups": {"HC": subjects // 2, "GAD": subjects - subjects // 2}, "seconds": seconds},
        **data,
    }


def run(label, folder, **job):
    watched = submit(write_job(folder, **job))
    files = sum(path.is_file() for path in Path(folder, "store.zarr").rglob("*"))
    stages = ", ".join(f"{stage} {seconds:.0f}" for stage, seconds in watched.stage_s.items())
    per_recording = files / sum(job["data"]["simulate"]["groups"].values())
    print(
        f"| {label} | {watched.seconds:.0f} ({stages}) | {watched.driver_mb:.0f} | {watched.worker_mb:.0f} "
        f"| {per_recording:.0f} |",
        flush=True,
    )
    return watched


def recordings(folder):
    for count in (120, 1200):
        models = {"target": SCORE, "models": [{"model": "linear", "windows": [10]}], "search": {"trials": 0}}
        run(
            f"{count:,} recordings of 2 minutes",
            folder / str(count),
            data=cohort(count, 120),
            windows=SWEEP,
            **models,
        )


def length(folder):
    for minutes in (10, 100):
        run(
            f"8 recordings of {minutes} minutes",
            folder / str(minutes),
            data=cohort(8, 60 * minutes),
            windows=SWEEP,
        )


def channels(folder):
    data = cohort(8, 600, channels=DENSE_CHANNELS)
    run(f"8 recordings of 10 minutes, {len(DENSE_CHANNELS)} channels", folder / "dense", data=data, windows=SWEEP)


def trials(folder):
    """As the severity paper: 10 lengths, 6 models, 15 folds and 30 trials."""
    bands = (["theta"], ["alpha1"], ["alpha2"], ["beta"], ["theta", "beta"], ["alpha1", "beta"])
    for lengths in ([10], LENGTHS):
        place, searches = folder / str(len(lengths)), 90 * len(lengths)
        watched = run(
            f"{30 * searches:,} trials of a linear model",
            place,
            data=cohort(119, 60, channels=["F7", "F8", "T7", "T8"]),
            windows={"seconds": lengths, "store_epochs": False},
            target=SCORE,
            models=[{"model": "linear", "name": "_".join(band), "bands": band} for band in bands],
            search={"trials": 30, "inner_folds": 1},
        )
    print(f"Driver CPU time per search: {1000 * watched.driver_cpu_s['search'] / searches:.0f} ms")
    print(
        f"gadray results for {searches} searches: {command_seconds('results', place / 'store.zarr'):.1f} s (target 2)"
    )


if __name__ == "__main__":
    sizes = {size.__name__: size for size in (recordings, length, channels, trials, tuner)}
    print("| Run | Seconds | Driver MB | Worker MB | Files per recording |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or sizes:
        with tempfile.TemporaryDirectory() as folder:
            sizes[name](Path(folder))
