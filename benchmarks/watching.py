"""Runs the `gadray` command as a user would, and watches its time and memory from outside."""

import os
import re
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil
import yaml

GADRAY = str(Path(sys.executable).with_name("gadray"))


@dataclass
class Watched:
    seconds: float = 0.0
    stage_s: dict = field(default_factory=dict)
    driver_cpu_s: dict = field(default_factory=dict)
    driver_mb: float = 0.0
    worker_mb: float = 0.0


def write_job(folder, **content):
    Path(folder).mkdir(parents=True, exist_ok=True)
    path = Path(folder, "job.yaml")
    path.write_text(yaml.safe_dump({"store": "store.zarr", **content}))
    return path


def submit(job, cpus=2):
    watched, started, first_lines, lines = Watched(), time.perf_counter(), {}, []
    process = psutil.Popen(
        [GADRAY, "submit", job, "--cluster", "local"],
        env=os.environ | {"GADRAY_CPUS": str(cpus)},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )
    ended = threading.Event()
    sampler = threading.Thread(target=_sample_memory, args=(process, watched, ended))
    sampler.start()
    for line in process.stderr:
        lines.append(line)
        if stage := re.match(r"(\w+): [\d,]+/", line):
            now = time.perf_counter(), sum(process.cpu_times()[:2])
            first = first_lines.setdefault(stage[1], now)
            watched.stage_s[stage[1]], watched.driver_cpu_s[stage[1]] = now[0] - first[0], now[1] - first[1]
    ended.set()
    status = process.wait()
    watched.seconds = time.perf_counter() - started
    sampler.join()
    if status:
        raise SystemExit("".join(lines))
    return watched


def command_seconds(*arguments, repeats=3):
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        subprocess.run([GADRAY, *arguments], capture_output=True, check=True)
        times.append(time.perf_counter() - started)
    return min(times)


def _sample_memory(driver, watched, ended):
    while not ended.wait(1):
        with suppress(psutil.Error, OSError):
            watched.driver_mb = max(watched.driver_mb, _peak_mb(driver))
            for child in driver.children(recursive=True):
                if child.name().startswith("ray::"):
                    watched.worker_mb = max(watched.worker_mb, _peak_mb(child))


def _peak_mb(process):
    peak = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return int(peak[1]) / 1024 if peak else 0.0
