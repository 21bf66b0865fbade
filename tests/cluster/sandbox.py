"""Runs commands on the login host of tests/tools/slurm-sandbox, and looks at its processes from outside."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

TOOL = Path(__file__).parents[1] / "tools" / "slurm-sandbox"
PATIENCE_S = 300


def wait_until(condition, what, limit_s=PATIENCE_S):
    deadline = time.monotonic() + limit_s
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return found


class Sandbox:
    def __init__(self, holder):
        self._holder = holder
        self._namespace = Path(f"/proc/{holder.pid}/ns/pid").readlink()
        self.variables = holder.environ()
        self.shared = []
        """Processes that outlive a test. They and their descendants belong to no run."""

    def start(self, *command, cwd="/", variables=None, **options):
        enter = ["nsenter", f"--target={self._holder.pid}", "--net", "--mount", "--uts", "--pid"]
        return subprocess.Popen(
            [*enter, "env", f"--chdir={cwd}", *map(str, command)],
            env={**self.variables, **(variables or {})},
            text=True,
            **{"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options},
        )

    def run(self, *command, status=0, **options):
        return finish(self.start(*command, **options), status)

    def processes(self):
        """By their pid inside the sandbox. Nothing else on this machine is among them."""
        found = {}
        for process in psutil.process_iter():
            with suppress(OSError, psutil.Error):
                folder = Path(f"/proc/{process.pid}")
                if (folder / "ns/pid").readlink() == self._namespace and process.status() != psutil.STATUS_ZOMBIE:
                    pids = (folder / "status").read_text().partition("NSpid:")[2].splitlines()[0]
                    found[int(pids.split()[-1])] = process
        return found

    def matching(self, *words):
        found = []
        for process in self.processes().values():
            with suppress(psutil.Error):
                if any(word in " ".join(process.cmdline()) for word in words):
                    found.append(process)
        return found

    def of_runs(self):
        found = []
        for process in self.matching("ray::", "raylet", "gcs_server", "/ray/", "-m gadray", "srun"):
            with suppress(psutil.Error):
                if not set(self.shared) & {process, *process.parents()}:
                    found.append(process)
        return found

    def slurm_job(self, job):
        text = self.run("scontrol", "show", "job", job).stdout
        return dict(field.partition("=")[::2] for field in text.split())

    def is_quiet(self):
        return not self.of_runs() and not self.run("squeue", "--noheader").stdout


def finish(process, status=0):
    stdout, stderr = process.communicate(timeout=PATIENCE_S)
    assert status is None or process.returncode == status, f"status {process.returncode}\n{stdout}\n{stderr}"
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def kill(*processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def _named(processes, name):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.name() == name:
                found.append(process)
    return found


@contextmanager
def open_sandbox(variables):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin:/sbin"
    command = [TOOL, "sh", "-c", "echo up; exec cat"]
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env={"PATH": path, "LANG": "C.UTF-8", **variables}, **options) as tool:
        assert tool.stdout.readline() == "up\n", "the SLURM sandbox did not start"
        holder = wait_until(lambda: _named(psutil.Process(tool.pid).children(True), "cat"), "cat")
        yield Sandbox(holder[0])
