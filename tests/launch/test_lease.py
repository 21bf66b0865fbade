import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from click.testing import CliRunner

from gadray.cli.main import main
from gadray.errors import InputError, RunError
from gadray.launch.following import cancel_run, follow_log, read_log, read_status, wait_for
from gadray.launch.lease import SILENCE_S, take, take_over
from gadray.launch.stopping import Stop, Stopped
from gadray.store.control import Process

HOLDER = """
import sys, time
from gadray.launch.lease import take
from gadray.launch.stopping import Stop
from gadray.store.control import Control
from gadray.store.files import Files

stop, lease = Stop(), take(Control(Files(sys.argv[1]), "sweep-1"), "local", "running")
with stop.listening(), lease.held(stop), stop.interruptible():
    lease.progress("search", 3, 10)
    lease.write()
    print(flush=True)
    while True:  # As Ray waits. Python would miss a signal that came just before one long sleep.
        time.sleep(0.1)
"""
ELSEWHERE = Process(host="node7", machine="another", pid=os.getpid(), started=0)


@pytest.fixture
def holder(control):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", HOLDER, control.files.url], **options) as process:
        assert process.stdout.readline()
        yield process
        process.kill()


def gadray(*arguments):
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 0, result.output
    return result


def test_of_many_submissions_at_once_exactly_one_gets_the_lease(control):
    barrier = threading.Barrier(8)

    def submit(_):
        barrier.wait()
        try:
            return take(control, "local", "running")
        except InputError:
            return None

    with ThreadPoolExecutor(8) as pool:
        assert sum(lease is not None for lease in pool.map(submit, range(8))) == 1


def test_a_live_holder_refuses_and_a_killed_one_is_taken_over_at_once(control, holder):
    assert f"running (in process {holder.pid} on" in gadray("status", control.files.url).stdout
    with pytest.raises(InputError, match=f"already running in process {holder.pid}"):
        take(control, "local", "running")
    holder.kill()
    os.waitid(os.P_PID, holder.pid, os.WEXITED | os.WNOWAIT)  # It stays a zombie.
    (status,) = json.loads(gadray("status", control.files.url, "--format", "json").stdout)
    assert status.items() >= {"state": "dead", "stage": "search", "done": 3, "total": 10}.items()
    assert take(control, "local", "running").attempt.number == 2


def test_cancel_stops_the_holder_and_says_so(control, holder):
    assert "sweep-1: cancelled" in gadray("cancel", control.files.url).stderr
    assert holder.wait(60) == 1
    assert "search: 3/10" in gadray("logs", control.files.url, "--run", "sweep").stdout
    assert "nothing to cancel" in gadray("cancel", control.files.url).stderr


@pytest.mark.parametrize(("number", "cause"), [(signal.SIGTERM, "SIGTERM"), (signal.SIGUSR2, "time limit")])
def test_a_signal_is_recorded_as_an_interruption(control, holder, number, cause):
    holder.send_signal(number)
    holder.wait(60)
    assert read_status(control).state == "interrupted"
    assert cause in read_status(control).message


@pytest.mark.parametrize(("silence_s", "state"), [(SILENCE_S - 30, "running"), (SILENCE_S + 1, "dead")])
def test_a_holder_on_another_machine_is_judged_by_its_heartbeat(control, silence_s, state):
    attempt = take(control, "local", "running").attempt
    control.update(attempt.model_copy(update={"process": ELSEWHERE, "heartbeat": time.time() - silence_s}))
    assert read_status(control).state == state


def test_a_live_process_keeps_the_lease_however_long_its_laptop_slept(control):
    control.update(take(control, "local", "running").attempt.model_copy(update={"heartbeat": 0}))
    assert read_status(control).state == "running"


def test_a_holder_that_was_taken_over_stops(control):
    lease, stop = take(control, "local", "running"), Stop()
    control.update(lease.attempt.model_copy(update={"process": ELSEWHERE, "heartbeat": 0}))
    take(control, "local", "running")
    lease.progress("search", 0, 1)
    with (
        pytest.raises(Stopped, match="took the run over"),
        stop.listening(),
        lease.held(stop),
        stop.interruptible(),
    ):
        time.sleep(60)
    assert read_status(control).state == "running"


def test_work_outside_the_main_thread_stops_at_its_next_check(control):
    def work():
        lease, stop = take(control, "local", "running"), Stop()
        with stop.listening(), lease.held(stop), stop.interruptible():
            started.set()
            for _ in range(6000):
                stop.check()
                time.sleep(0.01)

    started = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(work)
        started.wait(60)
        assert cancel_run(control)
        assert result.exception().state == "cancelled"


def test_a_queued_job_holds_the_lease_until_it_is_cancelled_and_cannot_start_once_replaced(control):
    queued = take(control, "slurm", "queued").attempt
    control.update(queued.model_copy(update={"process": None, "heartbeat": 0}))
    with pytest.raises(InputError, match="already queued"):
        take(control, "local", "running")
    assert cancel_run(control)
    take(control, "local", "running")
    with pytest.raises(RunError, match="submitted again"):
        take_over(control, queued.submission)


@pytest.mark.parametrize("error", [InputError("no such \x1b]0;x\x07column"), RunError("no such column")])
def test_waiting_raises_the_error_that_the_driver_ended_with(control, error, capsys):
    lease = take_over(control, take(control, "jobs", "queued").attempt.submission)
    lease.progress("prepare", 1, 2)
    lease.end(error)
    with pytest.raises(type(error), match="no such"):
        wait_for(control)
    assert capsys.readouterr().err.endswith("prepare: 1/2\n")
    assert "".join(follow_log(control)) == read_log(control)
    assert "\x1b" not in read_log(control) + read_status(control).message


def test_the_log_does_not_grow_with_the_size_of_the_run(control):
    lease = take(control, "local", "running")
    for done in range(1001):
        lease.progress("search", done, 1000)
    assert len(lease.attempt.log) == 11


def test_a_damaged_lease_does_not_lock_the_run(control):
    take(control, "local", "running")
    Path(control.files.locate("control/sweep-1/attempt-1.json")).write_text("{")
    assert take(control, "local", "running").attempt.number == 2


@pytest.mark.parametrize("command", ["status", "logs", "cancel"])
def test_a_missing_store_or_run_is_the_users_mistake(control, tmp_path, command):
    assert "not started" in gadray(command, control.files.url).output
    for arguments in ([str(tmp_path / "nothing")], [control.files.url, "--run", "swep"]):
        result = CliRunner().invoke(main, [command, *arguments])
        assert (result.exit_code, result.stderr[:6]) == (2, "Error:")
    assert not (tmp_path / "nothing").exists()
