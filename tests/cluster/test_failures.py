"""kill -9 of a worker, a node and the driver in each stage, and other transient failures."""

import json
import signal
import sys
from types import SimpleNamespace

import pandas as pd
import psutil
import pytest

import gadray
from gadray.launch import ray_internals
from tests.cluster.sandbox import finish, kill, wait_until
from tests.cluster.study import FITS, RECORDINGS

pytestmark = pytest.mark.cluster

ON_SLURM = ("--cluster", "slurm.yaml", "--wait")
BROKEN_WORKERS = """
import runpy, socket, sys

if sys.orig_argv[-1] == "gadray.launch.node":
    from gadray.launch.node import process
    process.START_S = {patience_s}
elif socket.gethostname() != "node1" and {{"gadray.launch.node.fork_server", "--node-manager-port"}} & {{
    argument.partition("=")[0] for argument in sys.orig_argv
}}:
    def crash(*_, **__):
        sys.exit("ImportError: a planted fault")  # Python would ignore an ordinary exception here.
    {fault}
"""
BUSY_DRIVER = """
import threading
from gadray.launch.local import local_ray

lost = threading.Event()
with local_ray(cpus=1, on_loss=lost.set):
    import ray
    waiting = ray.remote(lambda: None).remote()
    print(lost.wait(120), len(ray.get(ray.put(bytes(2**20)))))
"""


def break_workers(study, fault, patience_s):
    """Workers crash on every host but node1, and Ray notices sooner than after its five minutes."""
    (folder := study.folder / "site").mkdir()
    (folder / "sitecustomize.py").write_text(BROKEN_WORKERS.format(fault=fault, patience_s=patience_s))
    study.variables["PYTHONPATH"] = f"{folder}:{study.sandbox.variables['PYTHONPATH']}"


def ray_processes_around(worker):
    """All of a worker's node: gadray's node process and everything under it."""
    node = next(parent for parent in worker.parents() if "gadray.launch.node" in parent.cmdline())
    return [node, *node.children(recursive=True)]


def temporary_folders(study):
    return [name for name in study.sandbox.run("ls", "/run/tmp").stdout.split() if "gadray-" in name]


def driver_of(submission):
    return psutil.Process(submission.pid).children()[0]


def test_the_run_goes_on_when_a_worker_is_killed_in_each_stage(study, reference):
    study.hold("prepare", after=4)
    study.hold("search", after=6)
    submission = study.start_submit()
    for stage in ("prepare", "search"):
        kill(study.held(stage, 2, submission)[0]["process"])
        study.release(stage)
    said = finish(submission)
    assert "ray" not in (said.stdout + said.stderr).lower().replace("gadray", "")
    study.assert_same_as(reference)
    study.assert_no_finished_unit_was_repeated()


@pytest.mark.parametrize(("stage", "after"), [("prepare", 4), ("search", 6)])
def test_the_run_goes_on_when_a_nodes_ray_is_killed(study, reference, stage, after):
    study.hold(stage, after)
    submission = study.start_submit(*ON_SLURM)
    worker = next(start["process"] for start in study.held(stage, 2, submission) if start["host"] == "node2")
    kill(*ray_processes_around(worker))
    study.release(stage)
    finish(submission)
    study.assert_same_as(reference)
    study.assert_no_finished_unit_was_repeated()


@pytest.mark.parametrize("fault", ["crash()", "runpy.run_path = crash"], ids=["new interpreter", "forked"])
def test_a_run_whose_workers_crash_as_they_start_fails_with_their_error(study, fault):
    if "runpy" in fault and not ray_internals.can_fork_workers():
        pytest.skip("workers are not forked on this Ray")
    break_workers(study, fault, patience_s=2)
    said = study.submit(status=1).stderr
    assert "workers crash as they start on this machine" in said
    assert "ImportError: a planted fault" in said
    assert study.status()["state"] == "failed"
    assert study.sandbox.of_runs() == []


def test_a_driver_can_still_call_ray_when_its_heads_workers_crash_as_they_start(study):
    """If the head ended first, Ray would end a driver in such a call before it could say why."""
    break_workers(study, "crash()", patience_s=2)
    assert study.sandbox.run(sys.executable, "-c", BUSY_DRIVER, variables=study.variables).stdout == f"True {2**20}\n"


def test_the_run_goes_on_without_a_node_whose_workers_crash_as_they_start(study, reference):
    break_workers(study, "crash()", patience_s=15)
    study.submit(*ON_SLURM)
    study.assert_same_as(reference)
    log = study.gadray("logs", study.store).stdout
    assert "Warning: Ray's workers crash as they start on the node node2" in log
    assert "ImportError: a planted fault" in log


def test_the_run_resumes_at_once_when_its_driver_is_killed_in_each_stage(study, reference, on_shared_ray):
    of_the_shared_ray = temporary_folders(study)

    def kill_driver(submission):
        assert study.status()["state"] == "running"
        kill(driver_of(submission))
        finish(submission, status=None)
        assert study.status()["state"] == "dead"
        wait_until(study.sandbox.is_quiet, "Ray to end with its driver", limit_s=30)

    study.hold("prepare", after=4)
    study.hold("search", after=6)
    submission = study.start_submit()
    study.held("prepare", 2, submission)
    kill_driver(submission)
    study.release("prepare")

    submission = study.start_submit()
    study.held("search", 2, submission)
    kill_driver(submission)

    submission = study.start_submit()
    study.held("search", 2, submission)
    study.hold("results", after=0)
    study.release("search")
    study.held("results", 1, submission)
    kill_driver(submission)
    study.release("results")

    finish(on_shared_ray())
    study.assert_same_as(reference)
    study.assert_no_finished_unit_was_repeated()
    assert temporary_folders(study) == of_the_shared_ray


def test_variants_resume_after_a_kill_and_finish_as_one_slurm_job(study, reference):
    study.write_job(vary={"seed": [0, 1]})
    study.hold("search", after=20)
    submission = study.start_submit()
    study.held("search", 2, submission)
    kill(driver_of(submission))
    finish(submission, status=None)
    wait_until(study.sandbox.is_quiet, "Ray to end with its driver", limit_s=30)
    study.release("search")
    study.submit(*ON_SLURM)
    store = gadray.open_store(study.store)
    assert len(study.ledger("search")) <= 2 * FITS + 2 and study.job_id()
    alone = gadray.open_store(reference.store).results()
    pd.testing.assert_frame_equal(store.results(store.variants()["run"][0]), alone, check_exact=True)


def test_a_killed_race_resumes_to_the_same_results(study, on_shared_ray):
    study.write_job(search={"strategy": "race", "trials": 15, "inner_folds": 3})
    finish(on_shared_ray())
    undisturbed, fits = SimpleNamespace(results=study.tables()), len(study.ledger("search"))
    assert set(undisturbed.results["trials"]["status"]) == {"dropped", "screened", "ok"}

    study.store = study.folder / "killed.zarr"
    study.hold("search", after=fits + fits // 4)  # Halfway through the first two of four races.
    submission = on_shared_ray()
    study.held("search", 2, submission)
    kill(driver_of(submission))
    finish(submission, status=None)
    wait_until(lambda: not study.alive_at_gate("search"), "the workers to end with their driver", limit_s=60)
    study.release("search")
    finish(on_shared_ray())
    study.assert_same_as(undisturbed)
    assert 2 * fits < len(study.ledger("search")) <= 2 * fits + 2 * 3  # Only the two interrupted trials start again.


def test_a_slurm_job_fails_and_resumes_when_its_driver_or_its_heads_ray_is_killed(study, reference, on_shared_ray):
    study.hold("prepare", after=4)
    study.hold("search", after=6)
    submission = study.start_submit(*ON_SLURM)
    study.held("prepare", 2, submission)
    kill(*study.sandbox.matching("gadray.cli.drive"))
    finish(submission, status=1)
    assert study.status()["state"] == "dead"
    assert study.sandbox.slurm_job(study.job_id())["JobState"] == "FAILED"
    wait_until(study.sandbox.is_quiet, "both nodes to end with their driver", limit_s=30)
    study.release("prepare")

    submission = study.start_submit(*ON_SLURM)
    worker = next(start["process"] for start in study.held("search", 2, submission) if start["host"] == "node1")
    kill(*ray_processes_around(worker))
    assert "lost Ray's head" in finish(submission, status=1).stderr
    wait_until(study.sandbox.is_quiet, "the other node to end", limit_s=30)
    study.release("search")

    finish(on_shared_ray())
    study.assert_same_as(reference)
    study.assert_no_finished_unit_was_repeated()


def test_sigterm_and_ctrl_c_stop_a_local_run_without_a_traceback_or_a_process_left(study):
    def assert_stopped(submission, state):
        said = finish(submission, status=None)
        assert said.returncode != 0
        assert "Traceback" not in said.stderr
        assert study.sandbox.of_runs() == []
        assert study.status()["state"] == state

    study.variables["GADRAY_GPUS"] = "1"
    study.write_job(models=[{"model": "gated_ridge", "resources": {"gpu": 0.5}}])
    study.hold("prepare", after=0)
    study.hold("search", after=0)
    submission = study.start_submit()
    study.held("prepare", 2, submission)
    assert "already running in process" in study.submit(status=2).stderr
    driver_of(submission).send_signal(signal.SIGTERM)
    assert_stopped(submission, "interrupted")
    study.release("prepare")

    submission = study.start_submit(through=("env", "--default-signal=INT"))
    assert [start["gpus"] for start in study.held("search", 2, submission)] == [["0"], ["0"]]  # They share it.
    driver_of(submission).send_signal(signal.SIGINT)
    assert_stopped(submission, "interrupted")
    assert "search: 0/" in study.gadray("logs", study.store).stdout


def test_a_recording_that_crashes_its_worker_every_time_is_skipped_and_named(study, reference, on_shared_ray):
    unit = reference.ledger("prepare")[0]["unit"]
    (study.gate / f"crash-{unit}").touch()
    study.write_job(target=None, models=[])
    said = finish(on_shared_ray())
    recordings = gadray.open_store(study.store).recordings().to_dict("records")
    (skipped,) = [recording for recording in recordings if recording["status"] != "ok"]
    assert "crashed its worker" in skipped["reason"]
    assert skipped["recording"] in said.stderr
    assert len(study.ledger("prepare")) == RECORDINGS - 1 + 3


def test_a_full_disk_is_a_clear_error_in_each_stage_and_the_store_resumes(study, reference, on_shared_ray):
    disk = study.folder / "disk"
    disk.mkdir()
    study.sandbox.run("mount", "-t", "tmpfs", "-o", "size=16M", "tmpfs", disk)
    study.store = disk / "gadray.zarr"
    study.hold("prepare", after=4)
    study.hold("search", after=6)
    for stage in ("prepare", "search"):
        submission = on_shared_ray()
        study.held(stage, 2, submission)
        study.sandbox.run("dd", "if=/dev/zero", f"of={disk}/ballast", "bs=4096", status=1)
        study.release(stage)
        said = finish(submission, status=1).stderr
        assert "the disk is full" in said
        assert "Traceback" not in said
        assert study.status()["state"] == "failed"
        study.sandbox.run("rm", disk / "ballast")
    finish(on_shared_ray())
    study.assert_same_as(reference)


def test_two_runs_share_a_store_at_the_same_time(study, reference):
    study.hold("prepare", after=0)
    other = study.start_submit("--set", "name=other", GADRAY_CPUS="1")
    study.held("prepare", 1, other)
    submission = study.start_submit(GADRAY_CPUS="1")
    first, second = study.held("prepare", 2, submission)
    assert first["unit"] == second["unit"]
    study.release("prepare")
    finish(other)
    finish(submission)
    study.assert_same_as(reference)
    statuses = json.loads(study.gadray("status", study.store, "--all", "--format", "json").stdout)
    assert [status["state"] for status in statuses] == ["finished", "finished"]
