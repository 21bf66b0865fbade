"""The fitted step of the feature `microstates`: maps from the training rows, and each row's statistics under them."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.features.microstates import MICROSTATES, fit_maps, parameters
from gadray.job.schema import Job
from gadray.models.inputs import ModelInput
from gadray.models.levels import at_level
from gadray.models.protocol import Samples, Step


def microstate_options(job: Job, inputs: ModelInput) -> dict[str, Any] | None:
    """Return the step's options for a model with this input, or None if that has no microstates."""
    if inputs.microstates is None:
        return None
    names = [at_level(MICROSTATES, level) for level in inputs.levels] or [MICROSTATES]
    places: list[Any] = names
    if inputs.kind != "recording":
        features = np.array([feature for feature, _, _ in inputs.columns(job.data.channels)])
        places = [np.flatnonzero(features == name) for name in names]
    return {"channels": job.data.channels, "places": places, "change": job.uses("change")}


class MicrostateMaps(Step):
    """Fills in the microstates' `places` in `x`: fields or columns, one for each level that stands by itself."""

    def fit(self, samples: Samples) -> None:
        assert samples.peaks is not None
        rows = np.unique(samples.recording, return_index=True)[1]
        self.maps = fit_maps([each for levels in samples.peaks[rows] for each in levels], self.params["channels"])

    def transform(self, samples: Samples) -> NDArray[Any]:
        assert samples.peaks is not None
        _, rows, recording = np.unique(samples.recording, return_index=True, return_inverse=True)
        values = np.array([[parameters(each, self.maps) for each in levels] for levels in samples.peaks[rows]])
        values = values[:, -1:] - values[:, :1] if self.params["change"] else values
        x = samples.x.copy()
        for place, own in zip(self.params["places"], values[recording].swapaxes(0, 1), strict=True):
            if isinstance(place, str):
                x[place] = own[:, None]
            else:
                x[:, place] = own
        return x

    def explain(self, importance: NDArray[np.float64]) -> NDArray[np.float64]:
        return importance

    def save(self) -> dict[str, bytes]:
        return {"microstates.json": json.dumps(self.maps.tolist()).encode()}

    def load(self, files: Mapping[str, bytes]) -> None:
        self.maps = np.array(json.loads(files["microstates.json"]), dtype=np.float64)
