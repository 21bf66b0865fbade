"""One small job in a folder of its own, and what a test does with it."""

import json
import re
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pandas as pd
import yaml

import gadray
from tests.cluster.sandbox import finish, wait_until

RECORDINGS = 10
FITS = 4 * (3 + 1)
JOB = {
    "name": "sweep",
    "data": {
        "simulate": {"groups": {"HC": RECORDINGS // 2, "GAD": RECORDINGS // 2}, "seconds": 20},
        "channels": ["F3", "F4", "O1", "O2"],
    },
    "preprocess": {"artifacts": "none"},
    "windows": {"seconds": [4], "store_epochs": False},
    "features": ["gated_power"],
    "target": {"column": "hama", "task": "regression"},
    "models": ["gated_ridge"],
    "search": {"trials": 3, "inner_folds": 1},
    "evaluation": {"folds": 4, "repeats": 1},
}
CLUSTER = {"backend": "slurm", "nodes": 2, "cpus_per_node": 1, "memory": "4G", "time": "00:30:00"}
TABLES = ("results", "predictions", "trials", "recordings")
SECRETS = {"AWS_SECRET_ACCESS_KEY": "a-planted-key", "AWS_SESSION_TOKEN": "a-planted-token"}
GADRAY = (sys.executable, "-m", "gadray")


class Study:
    def __init__(self, sandbox, folder):
        self.sandbox, self.folder = sandbox, folder
        self.store = folder / "gadray.zarr"
        self.gate = folder / "gate"
        self.gate.mkdir(parents=True, exist_ok=True)
        (self.gate / "ledger").touch()
        self.variables = {"GATE": str(self.gate), "GADRAY_CPUS": "2", **SECRETS}
        self.write_job()
        self.write_cluster()

    def write_job(self, **changes):
        (self.folder / "job.yaml").write_text(yaml.safe_dump({**JOB, **changes}))

    def write_cluster(self, **changes):
        (self.folder / "slurm.yaml").write_text(yaml.safe_dump({**CLUSTER, **changes}))

    def start(self, *arguments, through=(), **variables):
        variables = {**self.variables, **variables}
        return self.sandbox.start(*through, *GADRAY, *arguments, cwd=self.folder, variables=variables)

    def gadray(self, *arguments, status=0, **options):
        return finish(self.start(*arguments, **options), status)

    def start_submit(self, *arguments, **options):
        return self.start("submit", "job.yaml", "--store", self.store, *arguments, **options)

    def submit(self, *arguments, status=0, **options):
        return finish(self.start_submit(*arguments, **options), status)

    def status(self):
        return json.loads(self.gadray("status", self.store, "--format", "json").stdout)[0]

    def job_id(self):
        return re.fullmatch(r"as SLURM job (\d+)", self.status()["where"])[1]

    def ledger(self, stage):
        lines = (self.gate / "ledger").read_text().split("\n")[:-1]
        return [start for start in map(json.loads, lines) if start["stage"] == stage]

    def hold(self, stage, after):
        (self.gate / "next").write_text(str(after))
        (self.gate / "next").replace(self.gate / stage)

    def release(self, stage):
        (self.gate / stage).unlink()

    def alive_at_gate(self, stage):
        alive = self.sandbox.processes()
        starts = [start for start in self.ledger(stage) if start["held"] and start["pid"] in alive]
        return [{**start, "process": alive[start["pid"]]} for start in starts]

    def held(self, stage, count, submission=None):
        """Waits until `count` processes stand at the gate. With every worker there, nothing is half done."""

        def waiting():
            assert submission is None or submission.poll() is None, submission.communicate()
            starts = self.alive_at_gate(stage)
            return len(starts) >= count and starts

        return wait_until(waiting, f"{count} at the gate of {stage}")

    def assert_no_secret_is_exposed(self, *workers):
        """Looks in every command line, in the store, and in Ray's logs on the nodes of these workers."""
        assert self.sandbox.matching("a-planted-") == []
        folders = [self.folder, *(f"/proc/{worker['process'].pid}/root/run/tmp" for worker in workers)]
        files = [path for folder in folders for path in Path(folder).rglob("*") if path.is_file()]
        assert any(path.name.startswith("runtime_env") for path in files)
        for path in files:
            with suppress(FileNotFoundError):
                assert b"a-planted-" not in path.read_bytes(), path

    def install(self, name, script):
        """Puts a shell script first on the PATH, in place of a real program."""
        (folder := self.folder / "bin").mkdir(exist_ok=True)
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o700)
        self.variables["PATH"] = f"{folder}:{self.sandbox.variables['PATH']}"

    def assert_no_finished_unit_was_repeated(self):
        for stage, units in (("prepare", RECORDINGS), ("search", FITS)):
            starts = self.ledger(stage)
            counts = Counter(start["unit"] for start in starts)
            interrupted = Counter(start["unit"] for start in starts if start["held"])
            assert len(counts) == units
            assert {unit: count for unit, count in counts.items() if count > 1 + interrupted[unit]} == {}
        # A fit that was cut short finds its checkpoint, and no other fit finds one.
        units = [start["unit"] for start in self.ledger("search")]
        resumed = [start["resumed"] for start in self.ledger("search")]
        assert resumed == [unit in units[:position] for position, unit in enumerate(units)]

    def tables(self):
        """What must not depend on where the run was done, or on what befell it."""
        if not Path(self.store).exists():  # It is on the sandbox's own disk or S3 server.
            script = (
                "import sys, gadray, pandas; store = gadray.open_store(sys.argv[1]); "
                f"pandas.to_pickle({{name: getattr(store, name)() for name in {TABLES}}}, 'tables')"
            )
            self.sandbox.run(sys.executable, "-c", script, self.store, cwd=self.folder, variables=self.variables)
            tables = pd.read_pickle(self.folder / "tables")
        else:
            store = gadray.open_store(self.store)
            tables = {name: getattr(store, name)() for name in TABLES}
        tables["trials"] = tables["trials"].drop(columns=["seconds", "node"])
        return tables

    def assert_same_as(self, reference, other_than=()):
        for name, table in self.tables().items():
            assert len(table)
            both = (each.drop(columns=list(other_than), errors="ignore") for each in (table, reference.results[name]))
            pd.testing.assert_frame_equal(*both, check_exact=True)
