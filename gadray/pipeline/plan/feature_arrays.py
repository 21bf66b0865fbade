"""The arrays of features and epochs that a job needs for each recording, and their cache keys."""

import json
import math
from dataclasses import dataclass

from gadray.features import registry
from gadray.job.schema import FeatureEntry, Job
from gadray.keys import digest
from gadray.models.inputs import computed_with, model_input
from gadray.models.registry import MODELS
from gadray.preprocess.windows import window_samples
from gadray.store.model_input import feature_options
from gadray.store.recordings import EPOCHS, StoredRecording


@dataclass(frozen=True)
class ArraySpec:
    """One kind of stored array. Its key covers all that the values depend on, but the signal and window length."""

    key: str
    name: str
    options: str
    bands: tuple[str, ...]

    @property
    def feature(self) -> FeatureEntry:
        return FeatureEntry(feature=self.name, **json.loads(self.options))


RequiredArrays = dict[ArraySpec, list[float]]
"""The window lengths at which each array is needed."""


def required_arrays(job: Job) -> RequiredArrays:
    lengths = job.windows.seconds
    required = {_feature_spec(job, entry, tuple(job.bands)): lengths for entry in job.features}
    signal_bands: set[str] = set()
    for entry in job.models:
        inputs = model_input(job, entry, MODELS.load(entry.model))
        if inputs.kind == "signal":
            signal_bands.update(inputs.bands)
        for feature in inputs.features:
            for band in inputs.bands:
                required[_feature_spec(job, feature, computed_with(job, band))] = lengths
    stored = job.windows.store_epochs
    for seconds in lengths:
        in_full = stored is True or (isinstance(stored, list) and seconds in stored)
        if bands := tuple(band for band in job.band_edges if in_full or band in signal_bands):
            required.setdefault(_array_spec(job, EPOCHS, "{}", bands, ""), []).append(seconds)
    return required


def missing_arrays(stored: StoredRecording, required: RequiredArrays) -> RequiredArrays:
    spans = stored.spans([spec.key for spec in required]) if stored.record() else {}
    missing = {spec: [s for s in lengths if (spec.key, s) not in spans] for spec, lengths in required.items()}
    return {spec: lengths for spec, lengths in missing.items() if lengths}


def check_feature(job: Job, spec: ArraySpec) -> None:
    """Raise ValueError, with the cause and the fix, if a feature cannot work with the job's settings."""
    feature, rate_hz = registry.make_feature(spec.feature), job.preprocess.rate
    samples = [window_samples(seconds, rate_hz) for seconds in job.windows.seconds]
    feature.check(samples, rate_hz, {band: job.band_edges[band] for band in spec.bands})
    feature.check_broadband(job.preprocess.band)
    if not job.data.wants_common_channels:
        feature.check_channels(job.data.channels)


def values_per_second(job: Job, spec: ArraySpec, length: float, recording_s: float) -> float:
    """Return the number of values stored for each second of a recording that lasts `recording_s`."""
    step_s = length * (1 - job.windows.overlap)
    if spec.name == EPOCHS:
        return len(spec.bands) * len(job.data.channels) * job.preprocess.rate * length / step_s
    feature = registry.make_feature(spec.feature)
    labels = feature.labels({band: job.band_edges[band] for band in spec.bands}, job.preprocess.band, job.data.channels)
    return math.prod(map(len, labels.values())) / (recording_s if feature.per_recording else step_s)


def window_identity(job: Job) -> list[object]:
    """Return the settings, besides the length, that decide which windows there are and how they are filtered."""
    return [registry.VERSION, job.windows.overlap, job.windows.filter_each, job.preprocess.reject_uv]


def feature_identity(entry: FeatureEntry) -> list[str]:
    return [entry.feature, feature_options(entry), registry.revision(entry)]


def _feature_spec(job: Job, entry: FeatureEntry, bands: tuple[str, ...]) -> ArraySpec:
    name, options, revision = feature_identity(entry)
    return _array_spec(job, name, options, bands, revision)


def _array_spec(job: Job, name: str, options: str, bands: tuple[str, ...], revision: str) -> ArraySpec:
    edges = [(band, job.band_edges[band]) for band in bands]
    return ArraySpec(digest(name, options, revision, edges, window_identity(job)), name, options, bands)
