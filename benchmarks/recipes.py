"""`python -m benchmarks.recipes [COHORT]`: the wall time and memory of diagnosis.yaml on 2 cores, from an empty store.

Without a cohort's folder, it runs on 1,200 simulated subjects.
"""

import os
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

RECIPE = Path(__file__).parent.parent / "jobs/diagnosis.yaml"
SIMULATED = "data.simulate.groups={HC: 600, GAD: 600}"


def total_bytes(driver):
    """Return the proportional set size of the driver and all of Ray, in which shared pages count once."""
    total = 0
    with suppress(psutil.Error):
        for process in (driver, *driver.children(recursive=True)):
            with suppress(psutil.Error):
                total += process.memory_full_info().pss
    return total


def main(cohort=None):
    data = ["--data", cohort] if cohort else ["--set", SIMULATED]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "gadray", "submit", RECIPE, "--store", f"{folder}/store.zarr", *data]
        started, peak = time.perf_counter(), 0
        driver = psutil.Popen([*command, "--cluster", "local"], env=os.environ | {"GADRAY_CPUS": "2"})
        while driver.poll() is None:
            peak = max(peak, total_bytes(driver))
            with suppress(psutil.TimeoutExpired):
                driver.wait(2)
        print(f"{time.perf_counter() - started:.0f} s, at most {peak / 1e9:.1f} GB in all processes together")
    return driver.returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
