"""The input of a model: which features and bands, in which order. Training and prediction share this."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from cachetools import LRUCache
from numpy.typing import NDArray

from gadray.features.bands import BandSignals
from gadray.features.microstates import Microstates, Peaks
from gadray.features.registry import is_microstates, make_feature
from gadray.job.schema import BASELINE, BROADBAND, FeatureEntry, Job, ModelEntry
from gadray.models.levels import at_level
from gadray.models.protocol import Model
from gadray.preprocess.windows import CleanSignal, WindowSet

if TYPE_CHECKING:
    import pandas as pd

ByLabel = Mapping[str, NDArray[Any]]
"""One feature's values of one recording, (row, *axes) for each label along its band axis."""
_IMPORTANCE_ROWS: LRUCache[Any, tuple[pd.DataFrame, Any]] = LRUCache(4)


@dataclass(frozen=True)
class ModelInput:
    """The description of one model's input array."""

    kind: str
    """features, covariance, signal or recording, as the estimator class asks; none for the baseline.

    The input of the kind `recording` is a structured array with a row for each recording and a field for each
    feature (a view), which holds its `Feature.recording_mean`.
    """
    features: tuple[FeatureEntry, ...]
    bands: tuple[str, ...]
    layers: tuple[Any, ...] = ()
    """What the values depend on besides the features and their bands, for cache keys. Usually empty."""
    own_labels: tuple[tuple[tuple[str, str], ...], ...] = ()
    """For each feature, the labels used along its band axis, each with the band that it is summarised under.
    Empty if they are simply `bands`."""
    levels: tuple[str, ...] = ()
    """Under `within.use: views`, the levels that stand side by side, each with all the features."""

    def labels(self, position: int) -> dict[str, str]:
        """Return the labels used along the band axis of one feature, and the band that each is summarised under."""
        return dict(self.own_labels[position]) if self.own_labels else {band: band for band in self.bands}

    @property
    def microstates(self) -> FeatureEntry | None:
        return next((entry for entry in self.features if is_microstates(entry)), None)

    @property
    def names(self) -> list[str]:
        """The features' names. One that is listed twice as a view is told apart by its options."""
        names = []
        for entry in self.features:
            rivals = [other for other in self.features if other.feature == entry.feature and self.kind == "recording"]
            own = [
                key if value is True else f"{key} {value}"
                for key, value in entry.options.items()
                if any(other.options.get(key) != value for other in rivals)
            ]
            names.append(f"{entry.feature} ({', '.join(own)})" if own else entry.feature)
        return names

    def columns(self, channels: Sequence[str]) -> list[tuple[str, str, str]]:
        """Return (feature, band, pair or channel) for each column of a table of features."""
        own = self._columns_of_a_recording(channels)
        return [(at_level(name, level), band, item) for level in self.levels for name, band, item in own] or own

    def _columns_of_a_recording(self, channels: Sequence[str]) -> list[tuple[str, str, str]]:
        items = [make_feature(entry).items(channels) for entry in self.features]
        return [
            (name, label, item)
            for position, name in enumerate(self.names)
            for label in self.labels(position)
            for item in items[position]
        ]

    def importance_table(self, channels: Sequence[str], weights: NDArray[np.float64]) -> pd.DataFrame:
        """Return a weight for each of `columns` as rows of feature, band, item, weight and chance."""
        table, summing = self.importance_rows(tuple(channels))
        return table.assign(weight=summing @ weights)[["feature", "band", "item", "weight", "chance"]]

    def importance_rows(self, channels: tuple[str, ...]) -> tuple[pd.DataFrame, Any]:
        """Return the rows feature, band, item and chance, and the sparse matrix that sums `columns` into them.

        Frequency bins are summed into the job's bands, and a cross-spectrum's real and imaginary parts into their
        pair. Chance is what equal weights would give, after an equal share for each view of the kind `recording`.
        """
        import pandas as pd
        from scipy.sparse import block_diag, csr_array

        if self.levels:
            one, summing = replace(self, levels=()).importance_rows(channels)
            parts = [one.assign(feature=[at_level(name, level) for name in one["feature"]]) for level in self.levels]
            table = pd.concat(parts, ignore_index=True)
            return table.assign(chance=table["chance"] / len(parts)), block_diag([summing] * len(parts), format="csr")
        if (key := (repr(self), channels)) in _IMPORTANCE_ROWS:
            return _IMPORTANCE_ROWS[key]
        table = pd.DataFrame(self.columns(channels), columns=["feature", "band", "item"])
        if self.kind == "recording":
            table["chance"] = 1 / (len(self.features) * table.groupby("feature")["item"].transform("size"))
        else:
            table["chance"] = 1 / len(table)
        for position, (name, entry) in enumerate(
            zip(self.names, self.features, strict=True) if self.own_labels else ()
        ):
            rows = table["feature"] == name
            table.loc[rows, "band"] = table.loc[rows, "band"].map(self.labels(position))
            if entry.feature == "cross_spectrum":
                in_order = {f"{b}-{a}": f"{a}-{b}" for i, a in enumerate(channels) for b in channels[i + 1 :]}
                table.loc[rows, "item"] = [in_order.get(item, item) for item in table.loc[rows, "item"]]
        keys = [table["feature"], table["band"], table["item"]] + ([] if self.own_labels else [table.index])
        groups = table.groupby(keys, sort=False)
        summing = csr_array((np.ones(len(table)), (groups.ngroup(), np.arange(len(table)))))
        found = groups.agg({"feature": "first", "band": "first", "item": "first", "chance": "sum"}).reset_index(
            drop=True
        )
        _IMPORTANCE_ROWS[key] = found, summing
        return found, summing

    def highest_hz(self, job: Job) -> float:
        """Return the highest frequency that the input may depend on."""
        if self.kind == "signal":
            return job.preprocess.band[1]
        made = enumerate(map(make_feature, self.features))
        return max((feature.highest_hz(self.labels(n), job.preprocess.band) for n, feature in made), default=0.0)

    @property
    def depends_on_gain(self) -> bool:
        return self.kind == "signal" or any(make_feature(entry).depends_on_gain for entry in self.features)

    def window_shape(self, channels: Sequence[str], samples: int) -> tuple[int, ...]:
        if self.kind == "signal":
            return len(channels), samples
        if self.kind == "covariance":
            return len(self.bands) * max(len(self.levels), 1), len(channels), len(channels)
        return (len(self.columns(channels)),)

    def check(self, job: Job) -> None:
        """Raise ValueError, with the cause and the fix, if a model cannot be given this input in this job."""
        by_window = "segment" in job.evaluation.splits
        if self.kind == "signal" and job.within and job.within.combines:
            raise ValueError(f"reads the signal, and within.use: {job.within.use} needs features. Remove the model")
        if sum(is_microstates(entry) for entry in self.features) > 1:
            raise ValueError("lists microstates twice. Give each number of classes a model of its own")
        if self.kind == "recording":
            if not self.features:
                raise ValueError("needs features, and the job lists none. Add some, such as cross_spectrum")
            if by_window:
                raise ValueError(
                    "has one row per recording, so it cannot be split by window. Set evaluation.splits: [subject]"
                )
            if twice := [name for name, count in Counter(self.names).items() if count > 1]:
                raise ValueError(f"lists the feature {twice[0]} twice. Remove one")
        for position, entry in enumerate(self.features):
            if not self.labels(position):
                raise ValueError(
                    f"no frequency bin of {entry.feature} has its centre in {', '.join(self.bands)}. "
                    "Lower its resolution, or widen the band"
                )
            if by_window and make_feature(entry).per_recording:
                raise ValueError(
                    f"{entry.feature} has one value per recording, so the segment split would test on the training "
                    "values. Give the feature per: window, or set evaluation.splits: [subject]"
                )

    def assemble(self, values: Sequence[ByLabel], windows: int | None = None) -> NDArray[Any]:
        """Return one recording's input from each feature's values. Not for the kind `signal`.

        A feature with one row per recording is repeated for each of the recording's `windows`.
        """
        features, stacks = [make_feature(entry) for entry in self.features], self._stacks(values)
        if self.kind == "covariance":
            return stacks[0]
        if self.kind == "recording":
            views = [feature.recording_mean(stack) for feature, stack in zip(features, stacks, strict=True)]
            fields = [(name, view.dtype, view.shape) for name, view in zip(self.names, views, strict=True)]
            return np.array([tuple(views)], dtype=fields)
        tables = [feature.table(stack).reshape(len(stack), -1) for feature, stack in zip(features, stacks, strict=True)]
        rows = windows or max(map(len, tables))
        return np.concatenate([np.broadcast_to(t, (rows, t.shape[1])) for t in tables], axis=1, dtype=np.float32)

    def mean_row(self, values: Sequence[ByLabel]) -> NDArray[np.float64]:
        """Return the mean over one recording's windows of each of `columns`."""
        tables = (make_feature(entry).table(s) for entry, s in zip(self.features, self._stacks(values), strict=True))
        return np.concatenate([table.mean(axis=0, dtype=np.float64).ravel() for table in tables])

    def compute(self, job: Job, signal: CleanSignal, windows: WindowSet) -> NDArray[Any]:
        """Return one recording's input from its clean signal, with the values that a run would store."""
        return self.compute_with_peaks(job, signal, windows)[0]

    def compute_with_peaks(
        self, job: Job, signal: CleanSignal, windows: WindowSet
    ) -> tuple[NDArray[Any], Peaks | None]:
        """Return `compute`, and the recording's peaks if the input has microstates."""
        if self.kind == "none":
            return np.empty((len(windows.first), 0), dtype=np.float32), None
        if self.kind == "signal":
            return band_signals(job, signal, computed_with(job, self.bands[0])).epochs(windows, self.bands[0]), None
        values = self.values(job, signal, windows)
        return self.assemble(values, len(windows.first)), self.peaks(values)

    def peaks(self, values: Sequence[ByLabel]) -> Peaks | None:
        if (entry := self.microstates) is None:
            return None
        (stored,) = values[self.features.index(entry)].values()
        return Microstates(entry.options).peaks(stored[:, None])

    def values(self, job: Job, signal: CleanSignal, windows: WindowSet) -> Sequence[ByLabel]:
        """Return each feature's values of one recording."""
        values: list[dict[str, NDArray[np.float32]]] = [{} for _ in self.features]
        for bands in dict.fromkeys(computed_with(job, band) for band in self.bands):
            signals = band_signals(job, signal, bands)
            for by_label, entry in zip(values, self.features, strict=True):
                feature = make_feature(entry)
                computed = np.asarray(feature.compute(signals, windows), dtype=np.float32).swapaxes(0, 1)
                by_label.update(zip(feature.band_labels(signals.bands, signals.broadband), computed, strict=True))
        return values

    def _stacks(self, values: Sequence[ByLabel]) -> list[NDArray[Any]]:
        return [np.stack([by_label[label] for label in self.labels(p)], axis=1) for p, by_label in enumerate(values)]


def computed_with(job: Job, band: str) -> tuple[str, ...]:
    """Return the bands that a feature computes together with this one. A plug-in may relate them."""
    return (BROADBAND,) if band == BROADBAND else tuple(job.bands)


def band_signals(job: Job, signal: CleanSignal, bands: Sequence[str]) -> BandSignals:
    edges = {band: job.band_edges[band] for band in bands}
    return BandSignals(signal, edges, job.preprocess.band, job.windows.filter_each)


def feature_table(
    job: Job, features: Iterable[FeatureEntry], bands: Sequence[str] | None = None, kind: str = "features"
) -> ModelInput:
    """Return the input made of these features. Without `bands`, it holds all of the job's and every frequency bin."""
    entries, broadband = tuple(features), job.preprocess.band
    names, made = tuple(bands or job.bands), [make_feature(entry) for entry in entries]
    own_labels = []
    for feature in made:
        members = {band: feature.labels_in_band(band, job.band_edges[band], broadband) for band in names}
        wanted = [label for labels in members.values() for label in labels]
        labels = wanted if bands else feature.used_labels(job.bands, broadband)
        # A measure of the whole spectrum, such as the aperiodic exponent, belongs to no single band.
        everywhere = feature.labels_in_band("", (0, 0), broadband)
        band_of = {label: band for band in reversed(names) for label in members[band] if label not in everywhere}
        own_labels.append(tuple((label, band_of.get(label, label)) for label in dict.fromkeys(labels)))
    if all(labels == tuple(zip(names, names, strict=True)) for labels in own_labels):
        own_labels = []
    related = list(job.bands.items()) if any(feature.relates_bands for feature in made) else []
    return ModelInput(kind, entries, names, (*own_labels, *related), tuple(own_labels))


def model_input(job: Job, entry: ModelEntry, estimator_class: type[Model]) -> ModelInput:
    if entry.model == BASELINE:
        return ModelInput("none", (), ())
    if estimator_class.input == "signal":
        return ModelInput("signal", (), tuple(entry.bands or [BROADBAND]))
    features = entry.features or job.features
    if estimator_class.input == "covariance":
        features = [f for f in features if f.feature == "covariance"][:1] or [FeatureEntry(feature="covariance")]
    inputs = feature_table(job, features, entry.bands, estimator_class.input)
    return replace(inputs, levels=tuple(job.within.levels)) if job.within and job.uses("views") else inputs
