"""The input of a model: which features and bands, in which order. Training and prediction share this."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.features.bands import BandSignals
from gadray.features.protocol import Feature
from gadray.features.registry import make_feature
from gadray.job.schema import BASELINE, BROADBAND, FeatureEntry, Job, ModelEntry
from gadray.models.protocol import Model
from gadray.preprocess.signal import CleanSignal


@dataclass(frozen=True)
class ModelInput:
    """The description of one model's input array."""

    kind: str
    """features, covariance or signal, as the estimator class asks; none for the baseline."""
    features: tuple[FeatureEntry, ...]
    bands: tuple[str, ...]

    def columns(self, channels: Sequence[str]) -> list[tuple[str, str, str]]:
        """Return (feature, band, pair or channel) for each column of a table of features."""
        return [
            (entry.feature, band, item)
            for entry in self.features
            for band in self.bands
            for item in make_feature(entry).items(channels)
        ]

    def window_shape(self, channels: Sequence[str], samples: int) -> tuple[int, ...]:
        if self.kind == "signal":
            return len(channels), samples
        if self.kind == "covariance":
            return len(self.bands), len(channels), len(channels)
        return (len(self.columns(channels)),)

    def assemble(self, values: Sequence[Mapping[str, NDArray[Any]]]) -> NDArray[np.float32]:
        """Return the input array, built from each feature's values by band. Not for the kind `signal`."""
        stacks = [np.stack([by_band[band] for band in self.bands], axis=1) for by_band in values]
        if self.kind == "covariance":
            return stacks[0]
        features: list[Feature] = [make_feature(entry) for entry in self.features]
        tables = [feature.table(stack) for feature, stack in zip(features, stacks, strict=True)]
        return np.concatenate([table.reshape(len(table), -1) for table in tables], axis=1, dtype=np.float32)


def computed_with(job: Job, band: str) -> tuple[str, ...]:
    """Return the bands that a feature computes together with this one. A plug-in may relate them."""
    return (BROADBAND,) if band == BROADBAND else tuple(job.bands)


def band_signals(job: Job, signal: CleanSignal, bands: Sequence[str]) -> BandSignals:
    edges = {band: job.band_edges[band] for band in bands}
    return BandSignals(signal, edges, job.preprocess.band, job.windows.filter_each)


def model_input(job: Job, entry: ModelEntry, estimator_class: type[Model]) -> ModelInput:
    if entry.model == BASELINE:
        return ModelInput("none", (), ())
    if estimator_class.input == "signal":
        return ModelInput("signal", (), tuple(entry.bands or [BROADBAND]))
    features = entry.features or job.features
    if estimator_class.input == "covariance":
        features = [f for f in features if f.feature == "covariance"][:1] or [FeatureEntry(feature="covariance")]
    return ModelInput(estimator_class.input, tuple(features), tuple(entry.bands or job.bands))
