"""A run's usable recordings, with their subjects and labels."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gadray.models.inputs import ModelInput
from gadray.models.protocol import Samples
from gadray.store.files import Files
from gadray.store.model_input import StoredArrays
from gadray.store.runs import RunInfo


class Study:
    """Subjects and recordings are numbered from 0, in the order of the run's recordings table."""

    def __init__(self, files: Files, info: RunInfo, recordings: pd.DataFrame, packs: pd.DataFrame) -> None:
        self.files, self.info, self.job = files, info, info.job
        self.recordings = recordings[recordings["status"] == "ok"].reset_index(drop=True)
        self.subject_of, subjects = pd.factorize(self.recordings["subject"])
        self.subjects: list[str] = subjects.tolist()
        first = self.recordings.drop_duplicates("subject")
        self.labels: NDArray[Any] = np.empty(0)
        """For each subject, its continuous target or class number."""
        if info.classes:
            self.labels = np.array([info.classes.index(name) for name in first["target"]], dtype=np.int64)
        elif self.job.target:
            self.labels = first["target"].to_numpy(dtype=np.float64)
        group_by = self.job.evaluation.group_by
        self.groups = first[f"column_{group_by}"].to_numpy(dtype=str) if group_by and self.job.target else None

        self.arrays = StoredArrays(files, info, self.recordings["recording"].tolist(), packs)

    def samples(self, inputs: ModelInput, window: float) -> Samples:
        """Return every window of this length as a model takes it, with its label."""
        x, recording = self.arrays.model_input(inputs, window)
        subject = self.subject_of[recording].astype(np.int64)
        return Samples(x, subject, recording, self.labels[subject])
