import os
import signal
import time
from collections import Counter

import pytest

from gadray.errors import InputError
from gadray.pipeline.ray_data import ATTEMPTS, _batches, run_tasks


@pytest.mark.parametrize(("count", "workers"), [(0, 2), (7, 2), (119, 2), (1200, 64), (1200, 1000)])
def test_batches_hold_every_task_once_and_end_singly(count, workers):
    batches = list(_batches(range(count), workers, 8))
    assert [task for batch in batches for task in batch] == list(range(count))
    assert all(len(batch) <= 8 for batch in batches)
    assert all(len(batch) == 1 for batch in batches[-workers:])


@pytest.mark.usefixtures("ray_cluster")
def test_a_task_that_kills_its_worker_takes_no_other_of_its_batch_with_it(tmp_path):
    def work(task):
        with (tmp_path / "ledger").open("a") as ledger:
            print(task, file=ledger)
        if task == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        return f"done {task}"

    done = []
    statuses = run_tasks(work, range(40), lambda: done.append(1), most_per_batch=8)
    assert statuses == {task: f"done {task}" for task in range(40) if task != 2}
    assert len(done) == 39
    starts = Counter((tmp_path / "ledger").read_text().split())
    assert (starts["1"], starts["2"], starts["3"]) == (2, ATTEMPTS, 1)


@pytest.mark.usefixtures("ray_cluster")
def test_an_error_ends_the_stage_and_the_tasks_that_were_waiting(tmp_path):
    def work(task):
        if task == 0:
            raise InputError("planted")
        time.sleep(0.5)
        (tmp_path / str(task)).touch()
        return ""

    with pytest.raises(InputError, match="planted"):
        run_tasks(work, range(100), lambda: None)
    assert run_tasks(str, [1], lambda: None) == {0: "1"}  # It would queue behind any that were left.
    assert len(list(tmp_path.iterdir())) < 50
