"""The actor that Tune reuses: it runs a batch of searches, and reports between their trials."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

from ray import tune

from gadray.errors import GadrayError, StoreError
from gadray.pipeline import gpus
from gadray.pipeline.capacity import Placement
from gadray.pipeline.search.side_by_side import ALLOWANCES, HelperPool, start_helper
from gadray.pipeline.search.stored_fold import run_fold
from gadray.pipeline.search.tasks import SearchTask
from gadray.process_settings import limited_threads
from gadray.store.study import Study
from gadray.validation.inner_folds import FitPool

NEW_WORKER, MORE_MEMORY, WHOLE_GPU = "new worker", "more memory", "whole GPU"
"""What a worker can ask the driver to run its batch again with."""


class _ExclusiveGpu(Exception):
    """The fit has a share of a GPU that takes one process at a time."""


class SearchWorker(tune.Trainable):
    def setup(  # type: ignore[override]
        self,
        config: dict[str, Any],
        studies: list[Study],
        batches: list[tuple[int, list[SearchTask]]],
        report_interval_s: float,
    ) -> None:
        """Each batch comes with the position of its study."""
        self._studies, self._batches, self._report_interval_s = studies, batches, report_interval_s
        self._retired = False
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        number, searches = self._batches[new_config["batch"]]
        self._study, self._fits = self._studies[number], 0
        self._work = self._run(searches, new_config)
        return True

    def step(self) -> dict[str, Any]:
        if self._retired:
            # Tune reuses every actor whose trial ended well. An error makes it end this process.
            raise RuntimeError("This worker asked to be replaced.")
        report: dict[str, Any] = {"done": True, "failure": "", "store_error": "", "needs": ""}
        deadline = time.monotonic() + self._report_interval_s
        try:
            for _ in self._work:
                if time.monotonic() > deadline:
                    report["done"] = False
                    break
        except StoreError as error:
            report["store_error"] = str(error)
        except Exception as error:
            report["failure"] = str(error) if isinstance(error, GadrayError) else f"{type(error).__name__}: {error}"
            if needs := _remedy(error):
                report |= {"needs": needs, "done": False}
                self._retired = True
        return report | {"fits": self._fits}

    def _run(self, searches: list[SearchTask], config: dict[str, Any]) -> Iterator[None]:
        resolved = self._study.resolve(searches[0].entry)
        share, after_crash = config["gpu"], config["crashes"] > 0
        if 0 < share < 1 and (card := gpus.own_card()) and card.exclusive:
            raise _ExclusiveGpu(card.name)
        device = gpus.device(resolved.spec.estimator_class, share)
        # Not the cores that are reserved: after a lack of memory those are more, and results depend on the threads.
        with limited_threads(resolved.entry.resources.cpu):
            for number, search in enumerate(searches, start=1):
                with self._helpers(search, config) as pool:
                    for _ in run_fold(self._study, search, device, after_crash, pool, share or 1.0):
                        self._fits += resolved.spec.inner_folds
                        self._fits = min(self._fits, number * resolved.spec.fits)
                        yield
                self._fits = number * resolved.spec.fits

    def _helpers(self, search: SearchTask, config: dict[str, Any]) -> AbstractContextManager[FitPool]:
        if config["crashes"]:  # The trial that kills its worker is found by running one at a time.
            return nullcontext(FitPool())
        scratch = self._study.scratch
        return HelperPool(
            partial(start_helper, self._study, search, Placement(config["cpu"], config["gpu"])),
            lambda: (scratch.load(ALLOWANCES) or {}).get(str(config["batch"]), 0),
            poll_s=min(self._report_interval_s, 10),
        )


def _remedy(error: Exception) -> str:
    """Return what might get a batch past this error, or "" if nothing would."""
    if isinstance(error, _ExclusiveGpu):
        return WHOLE_GPU
    if isinstance(error, MemoryError):
        return MORE_MEMORY
    return NEW_WORKER if gpus.is_lasting_error(error) else ""
