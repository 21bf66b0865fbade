"""One search on a worker, whose finished trials and checkpoints are kept in the store so that another can resume it."""

import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from gadray.models.protocol import Checkpoint
from gadray.pipeline.search.tasks import SearchTask
from gadray.pipeline.select import selected_columns
from gadray.store.scratch import Scratch
from gadray.store.study import Study
from gadray.validation.inner_folds import FitPool
from gadray.validation.outer_fold import OuterFit
from gadray.validation.trials import Journal, Trial

_CRASHES_PER_TRIAL = 2


@dataclass
class _StoredCheckpoint:
    scratch: Scratch
    name: str
    interval_s: float

    def load(self) -> bytes | None:
        values = self.scratch.load(self.name)
        return values["state"].tobytes() if values else None

    def save(self, state: bytes) -> None:
        self.scratch.replace(self.name, {"state": np.frombuffer(state, np.uint8)})


class StoredJournal(Journal):
    """Keeps the trials that succeeded. One that failed is tried again if the search is resumed."""

    def __init__(self, scratch: Scratch, key: str, after_crash: bool) -> None:
        self._scratch, self._key, self._after_crash = scratch, key, after_crash

    def start(self, name: str, params: dict[str, Any]) -> Trial | None:
        if values := self._scratch.load(f"trials/{self._key}/{name}"):
            return Trial(**values)
        if not self._after_crash:
            return None
        # A worker that is killed cannot say why. Counting starts finds the trial that kills it every time.
        counter = f"crashes/{self._key}-{name}"
        starts = (self._scratch.load(counter) or {"starts": 0})["starts"]
        if starts >= _CRASHES_PER_TRIAL:
            return Trial(params, error="Its worker died each time, most likely out of memory", transient=True)
        self._scratch.replace(counter, {"starts": starts + 1})
        return None

    def knows(self, name: str) -> bool:
        return self._scratch.read(f"trials/{self._key}/{name}") is not None

    def finish(self, name: str, trial: Trial) -> None:
        if not trial.error:
            self._scratch.publish(f"trials/{self._key}/{name}", asdict(trial))
        if self._after_crash:
            self._scratch.remove(f"crashes/{self._key}-{name}")
        self._scratch.remove(f"trials/{self._key}/{name}-state")

    def checkpoint(self, name: str, part: int) -> Checkpoint:
        interval_s = float(os.environ.get("GADRAY_CHECKPOINT_SECONDS", "60"))
        return _StoredCheckpoint(self._scratch, f"trials/{self._key}/{name}-state/{part}", interval_s)


def run_fold(
    study: Study,
    search: SearchTask,
    device: str,
    after_crash: bool,
    pool: FitPool | None = None,
    gpu_share: float = 1.0,
) -> Iterator[None]:
    """Run one search and publish its result, yielding after each trial. Finished trials are read from the store."""
    scratch = study.scratch
    if scratch.read(f"folds/{search.key}"):
        return
    fold, (selected, curve) = OuterFit(study, search, device, gpu_share), selected_columns(study, search)
    nested = fold.nested_search(journal=StoredJournal(scratch, search.key, after_crash), selected=selected, pool=pool)
    for _ in nested.run():
        yield
    result = vars(replace(fold.finish(nested), curve=list(curve.items())))
    if any(trial.transient for trial in nested.trials):
        scratch.replace(f"provisional/{search.key}", result)
    else:
        scratch.publish(f"folds/{search.key}", result)
        scratch.remove(f"trials/{search.key}")
