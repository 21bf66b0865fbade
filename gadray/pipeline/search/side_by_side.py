"""Running one search's fits on several workers, when the cluster has more workers than searches.

The search itself stays sequential. It offers the fits that it is sure to need: a trial's inner folds, and all the
random trials. Helper actors work through them from the end while the search works from the start. A fit's result
does not depend on where it ran, so neither does the search's.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from fractions import Fraction
from typing import Any, Self

import ray
from ray.exceptions import RayTaskError

from gadray.pipeline import gpus
from gadray.pipeline.capacity import Cluster, Placement
from gadray.pipeline.search.stored_fold import StoredJournal
from gadray.pipeline.search.tasks import SearchTask
from gadray.pipeline.select import selected_columns
from gadray.process_settings import limited_threads
from gadray.store.study import Study
from gadray.validation.inner_folds import FitPool, InnerFit, InnerResult
from gadray.validation.outer_fold import OuterFit

WORTH_SHARING_S = 1.0
"""Quicker fits stay with their search: a helper takes longer than this to start and to read its data."""
ALLOWANCES = "helpers"
"""The scratch file in which the driver says how many helpers each running batch may have."""


def share_idle_workers(cluster: Cluster, running: Mapping[int, Placement]) -> dict[int, int]:
    """Divide what the running batches leave idle equally among them, and return each one's number of helpers.

    The batches are all of the CPU or all of the GPU, and those listed first get the remainder.
    """
    slots = {fit: max(cluster.slots(fit), 1) for fit in set(running.values())}
    idle = 1 - sum(Fraction(1, slots[fit]) for fit in running.values())
    helpers = {}
    for position, (batch, fit) in enumerate(running.items()):
        room = max(idle, 0) * slots[fit]
        helpers[batch] = min(-(-room // (len(running) - position)), int(room))
        idle -= Fraction(helpers[batch], slots[fit])
    return helpers


class Helper:
    """An actor that holds one search's training data, and runs the inner fits that it is sent."""

    def __init__(self, study: Study, search: SearchTask, gpu_share: float) -> None:
        resolved = study.resolve(search.entry)
        device = gpus.device(resolved.spec.estimator_class, gpu_share)
        self._threads = resolved.entry.resources.cpu
        journal = StoredJournal(study.scratch, search.key, False)
        fold = OuterFit(study, search, device, gpu_share or 1.0)
        self._folds = fold.nested_search(journal=journal, selected=selected_columns(study, search)[0]).folds

    def ready(self) -> None:
        pass

    def fit(self, fit: InnerFit) -> InnerResult:
        with limited_threads(self._threads):
            return self._folds.fit(fit)


def start_helper(study: Study, search: SearchTask, placement: Placement) -> Any:
    # Left to itself, Ray would wait for room in the placement group of the Tune trial that asks.
    actor = ray.remote(num_cpus=placement.cpu, num_gpus=placement.gpu, scheduling_strategy="DEFAULT")(Helper)
    return actor.remote(study, search, placement.gpu)


class HelperPool(FitPool):
    """The helpers of one search. Each has a thread here, which feeds it. They end with the `with` block.

    The search never waits for a helper to start, and runs any fit again itself that a helper fails to return.
    """

    def __init__(self, start: Callable[[], Any], allowance: Callable[[], int], poll_s: float) -> None:
        """`start` makes a Helper. `allowance` says how many there may be, and is asked at most every `poll_s`."""
        self._start, self._allowance, self._poll_s = start, allowance, poll_s
        self._changed = threading.Condition()
        self._waiting: dict[str, InnerFit] = {}
        self._given: dict[str, Future[InnerResult | None]] = {}
        self._allowed = self._helpers = self._busy = self._width = self._failures = 0
        self._closed = False
        self._last_taken = time.monotonic()
        self._gaps: deque[float] = deque([0.0, 0.0], maxlen=2)
        self._threads = [threading.Thread(target=self._recruit, daemon=True)]

    def __enter__(self) -> Self:
        self._threads[0].start()
        return self

    def __exit__(self, *details: object) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for thread in self._threads:
            thread.join()

    def offer(self, fits: Sequence[InnerFit]) -> None:
        with self._changed:
            self._waiting |= {fit.key: fit for fit in fits if fit.key not in self._given}
            self._width = len(fits) or self._width
            self._changed.notify_all()

    def take(self, fit: InnerFit) -> InnerResult | None:
        with self._changed:
            now = time.monotonic()
            self._gaps.append(now - self._last_taken)
            self._last_taken = now
            self._waiting.pop(fit.key, None)
            given = self._given.pop(fit.key, None)
        return given.result() if given else None

    def _recruit(self) -> None:
        """Start helpers while slow fits are waiting and the allowance has room."""
        while True:
            with self._changed:
                if self._changed.wait_for(lambda: self._closed, self._poll_s):
                    return
                # One fit of a few seconds proves nothing: a worker's first fit also loads the library.
                slow = min(self._gaps) >= WORTH_SHARING_S or time.monotonic() - self._last_taken >= 10 * WORTH_SHARING_S
                if not (self._helpers or (slow and self._waiting)):
                    continue
            allowed = 0
            with suppress(Exception):  # A store that cannot be read is for the search to report.
                allowed = self._allowance()
            with self._changed:
                # Where helpers keep failing, as for lack of memory, the search goes on alone.
                self._allowed = allowed if self._failures < 3 else 0
                wanted = min(self._allowed, self._busy + len(self._waiting))
                while self._helpers < wanted and not self._closed:
                    self._helpers += 1
                    self._threads.append(threading.Thread(target=self._feed, daemon=True))
                    self._threads[-1].start()
                self._changed.notify_all()

    def _feed(self) -> None:
        helper, dismissed = None, False
        try:
            helper = self._start()
            ready = helper.ready.remote()
            while not ray.wait([ready], timeout=0.2)[0]:
                if dismissed := self._dismiss_if_spare():
                    return
            ray.get(ready)
            while work := self._next_fit():
                self._run(helper, *work)
            dismissed = True
        except Exception:
            with self._changed:
                self._failures += 1
        finally:
            if not dismissed:
                with self._changed:
                    self._helpers -= 1
            if helper is not None:
                ray.kill(helper)

    def _run(self, helper: Any, fit: InnerFit, future: Future[InnerResult | None]) -> None:
        result = None
        try:
            running = helper.fit.remote(fit)
            while not ray.wait([running], timeout=0.2)[0]:
                if self._closed:
                    return
            result = ray.get(running)
        except RayTaskError as error:  # Any other error is the trial's own, and the search will meet it too.
            if isinstance(error.cause, MemoryError) or gpus.is_lasting_error(error.cause):
                raise
        finally:
            future.set_result(result)
            with self._changed:
                self._busy -= 1

    def _next_fit(self) -> tuple[InnerFit, Future[InnerResult | None]] | None:
        """Wait for a fit to give to a helper. Return None once that helper is no longer needed."""
        with self._changed:
            while not self._dismiss_if_spare():
                if self._waiting:
                    key, fit = self._waiting.popitem()
                    self._given[key] = Future()
                    self._busy += 1
                    return fit, self._given[key]
                self._changed.wait()
        return None

    def _dismiss_if_spare(self) -> bool:
        """Count the caller's helper out, unless the waiting fits or the next trial's inner folds need it."""
        with self._changed:
            needed = max(self._busy + len(self._waiting), self._width - 1)
            spare = self._closed or self._helpers > min(self._allowed, needed)
            self._helpers -= spare
            return spare
