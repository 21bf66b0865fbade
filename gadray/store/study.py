"""A run's usable recordings as a dataset, whose arrays are read from the store."""

from collections.abc import Sequence

import pandas as pd

from gadray.errors import InputError
from gadray.models.inputs import ModelInput
from gadray.preprocess.summary import Summary
from gadray.stats.out_of_distribution import Detector, fit_detector
from gadray.store.files import Files
from gadray.store.model_input import StoredArrays
from gadray.store.recordings import StoredRecording
from gadray.store.runs import RunInfo
from gadray.store.scratch import Scratch
from gadray.validation.dataset import Dataset


class Study(Dataset):
    arrays: StoredArrays

    def __init__(self, files: Files, info: RunInfo, recordings: pd.DataFrame, packs: pd.DataFrame) -> None:
        self.files, self.info = files, info
        self.scratch = Scratch(files, info.id)
        """Where its work in progress is kept. The variants of a job share one."""
        used = recordings[recordings["status"] == "ok"].reset_index(drop=True)
        super().__init__(info.job, info.classes, used, StoredArrays(files, info, used["recording"].tolist(), packs))

    def add_external(self, recordings: pd.DataFrame, packs: pd.DataFrame) -> None:
        """Fill `external` from the tables external_recordings and external_packs."""
        for name in self.job.evaluation.external:
            own = (table[table["cohort"] == name] for table in (recordings, packs))
            self.external[name] = Study(self.files, self.info, *own)

    def summaries(self) -> list[Summary]:
        band = self.job.preprocess.band
        return self.files.map(lambda key: StoredRecording(self.files, key).read_summary(band), self.recordings["key"])

    def detector(self, inputs: Sequence[ModelInput] | None = None) -> Detector | None:
        """Return the detector of recordings unlike these, or None if there are too few subjects.

        It passes over what none of `inputs` can see. They default to those of all the job's models.
        """
        job = self.job
        inputs = [self.resolve(position).inputs for position in range(len(job.models))] if inputs is None else inputs
        seeing = [each for each in inputs if each.kind != "none"]
        ignores_gain = bool(seeing) and not any(each.depends_on_gain for each in seeing)
        highest_hz = max((each.highest_hz(job) for each in seeing), default=None)
        return fit_detector(self.summaries(), self.subject_of, self.info.channels, ignores_gain, highest_hz)

    def window_length(self, window: float | None) -> float:
        """Return the window length that a user asked for. None stands for the run's only one."""
        lengths = self.job.windows.seconds
        if window is None and len(lengths) == 1:
            return lengths[0]
        if window is None or window not in lengths:
            raise self.query_error(
                f"has windows of {', '.join(f'{length:g}' for length in lengths)} s. Pass one as window=."
            )
        return window

    def query_error(self, problem: str) -> InputError:
        """Return the error for a query that the run cannot answer. `problem` continues "the run ..."."""
        return InputError(f"{self.files.url}: the run {self.info.id} {problem}")
