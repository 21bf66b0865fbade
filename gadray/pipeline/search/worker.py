"""The actor that Tune reuses: it runs a batch of searches, and reports between their trials."""

import time
from collections.abc import Iterator
from typing import Any

from ray import tune
from threadpoolctl import threadpool_limits

from gadray.errors import GadrayError, StoreError
from gadray.pipeline import capacity
from gadray.pipeline.search.outer_fold import run_fold
from gadray.pipeline.search.tasks import SearchTask, resolve_entry
from gadray.store.study import Study
from gadray.validation.model_spec import model_entries


class SearchWorker(tune.Trainable):
    def setup(  # type: ignore[override]
        self, config: dict[str, Any], study: Study, batches: list[list[SearchTask]], report_interval_s: float
    ) -> None:
        self._study, self._batches, self._report_interval_s = study, batches, report_interval_s
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self._fits = 0
        self._work = self._run(self._batches[new_config["batch"]], new_config)
        return True

    def step(self) -> dict[str, Any]:
        report: dict[str, Any] = {"done": True, "failure": "", "store_error": ""}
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
        return report | {"fits": self._fits}

    def _run(self, searches: list[SearchTask], config: dict[str, Any]) -> Iterator[None]:
        resolved = resolve_entry(self._study.job, model_entries(self._study.job)[searches[0].entry])
        with threadpool_limits(config["cpu"]):
            for number, search in enumerate(searches, start=1):
                for _ in run_fold(self._study, resolved, search, capacity.device(config["gpu"]), config["crashes"] > 0):
                    self._fits += resolved.spec.inner_folds
                    yield
                self._fits = number * resolved.spec.fits
