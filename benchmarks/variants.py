"""`python -m benchmarks.variants DATA`: twelve variants of the recipe in one submission, against twelve submissions.

Each way starts with an empty store. The submission is then run a third time, killed in its search, and resumed.
"""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import gadray
from benchmarks.scoreboard import JOBS

VARY = {
    "preprocess.reference": ["average", "keep"],
    "windows.seconds": [2, 4],
    "target": [
        {"column": "group", "task": "classification"},
        {"column": "mmse", "task": "regression"},
        {"column": "age", "task": "regression"},
    ],
}


def command(data, store, recipe, settings):
    options = [part for key, value in settings.items() for part in ("--set", f"{key}={json.dumps(value)}")]
    job = str(JOBS / f"{recipe}.yaml")
    return [sys.executable, "-m", "gadray", "submit", job, "--data", str(data), "--store", str(store), *options]


def seconds(commands):
    started = time.perf_counter()
    for each in commands:
        subprocess.run(each, check=True, capture_output=True)
    return time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the real cohorts")
    data = parser.parse_args().data / "miltiadous-dementia"
    with tempfile.TemporaryDirectory() as folder:
        one, apart, killed = (Path(folder, f"{name}.zarr") for name in ("one", "apart", "killed"))
        print(f"One submission: {seconds([command(data, one, 'diagnosis', {'vary': VARY})]):.0f} s", flush=True)
        each = [dict(zip(VARY, values, strict=True)) for values in itertools.product(*VARY.values())]
        recipes = ["diagnosis" if own["target"]["task"] == "classification" else "severity" for own in each]
        commands = [command(data, apart, recipes[n], own | {"name": f"job{n}"}) for n, own in enumerate(each)]
        print(f"Twelve submissions: {seconds(commands):.0f} s", flush=True)

        resumable = command(data, killed, "diagnosis", {"vary": VARY})
        with subprocess.Popen(resumable, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
            next(line for line in process.stderr if line.startswith("search") and "left" in line)
            process.kill()
        print(f"Resumed after a kill: {seconds([resumable]):.0f} s")

        one, apart, killed = map(gadray.open_store, (one, apart, killed))
        pd.testing.assert_frame_equal(one.variants(), killed.variants(), check_exact=True)
        for number, run in enumerate(one.variants()["run"]):
            tables = one.results(run), apart.results(f"job{number}")
            pd.testing.assert_frame_equal(*(table.drop(columns="run") for table in tables), check_exact=True)
        print("All three give the same numbers.")


if __name__ == "__main__":
    main()
