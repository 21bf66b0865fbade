"""EEG microstates: a recording's topographies at the peaks of its field power, the maps, and their statistics.

Maps that several people share must be learnt from training subjects, so only what needs nobody else is stored: the
peaks, and the recording's own maps. `fit_maps` clusters the latter across people (Koenig et al. 2002,
doi:10.1006/nimg.2002.1070), and `parameters` then labels anybody's peaks.
"""

import string
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from gadray.errors import RecordingError
from gadray.features.bands import BandSignals, Edges
from gadray.features.protocol import Feature
from gadray.io.electrodes import positions
from gadray.preprocess.windows import WindowSet

MICROSTATES = "microstates"
MOST_PEAKS = 4096
"""About three minutes."""
_FEWEST_PEAKS, _FEWEST_CHANNELS = 100, 8
_BAND_HZ = (2.0, 20.0)
_LONGEST_S = 600
_STARTS, _ITERATIONS = 10, 100
_Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Peaks:
    """What is stored of one recording."""

    own_maps: NDArray[Any]
    """(class, channel)."""
    topographies: NDArray[Any]
    """(peak, channel), in microvolts against the average."""
    seconds: NDArray[Any]
    """For each peak, the time that is nearer to it than to any other. Negative for the first one after a gap."""


class Microstates(Feature):
    """A model gets zeros from `table`, which its first fitted step replaces."""

    defaults: ClassVar[Mapping[str, Any]] = {"classes": 4}
    axes = ("peak", "channel")
    per_recording = True
    depends_on_gain = False
    filters_bands = False  # It has a band of its own.

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__(options)
        if type(classes := self.options["classes"]) is not int or not 4 <= classes <= 8:
            raise ValueError("classes must be a whole number from 4 to 8")
        self.names = list(string.ascii_uppercase[:classes])

    def check_channels(self, channels: Sequence[str]) -> None:
        if len(positions(channels)) < max(len(channels), _FEWEST_CHANNELS):
            raise ValueError(
                f"maps need {_FEWEST_CHANNELS} electrodes or more, all of the 10-5 system. Check data.channels"
            )

    def check_broadband(self, broadband: Edges) -> None:
        low, high = _band(broadband)
        if low > 8 or high < 13:
            raise ValueError("preprocess.band must hold the alpha band, 8-13 Hz. Widen it")

    def band_labels(self, bands: Mapping[str, Edges], broadband: Edges) -> list[str]:
        return ["{:g}-{:g} Hz".format(*_band(broadband))]

    def highest_hz(self, labels: Collection[str], broadband: Edges) -> float:
        return _band(broadband)[1]

    def channel_labels(self, axis: str, channels: Sequence[str]) -> list[str]:
        return [*channels, "seconds"] if axis == "channel" else [*self.names, *map(str, range(MOST_PEAKS))]

    def items(self, channels: Sequence[str]) -> list[str]:
        measures = ("coverage", "duration (ms)", "occurrence (1/s)")
        transitions = [f"{first} to {second}" for first, second in permutations(self.names, 2)]
        return [*(f"{name} {measure}" for measure in measures for name in self.names), *transitions]

    def table(self, values: NDArray[np.float32]) -> NDArray[np.float32]:
        return np.zeros((*values.shape[:2], len(self.items(()))), dtype=np.float32)

    def describe(self) -> str:
        return (
            f"the coverage, duration, occurrence and transitions of {len(self.names)} microstates (2-20 Hz, at up to "
            f"{MOST_PEAKS:,} peaks of the global field power; modified k-means within and then across recordings, "
            "Pascual-Marqui et al. 1995, doi:10.1109/10.391164, with a model's maps from its training subjects alone)"
        )

    def compute(self, signal: BandSignals, windows: WindowSet) -> NDArray[np.float32]:
        found = [_peaks(x, signal.rate_hz) for x in _unbroken_passages(signal, windows)]
        peaks, classes = np.concatenate(found)[:MOST_PEAKS], len(self.names)
        if len(peaks) < _FEWEST_PEAKS:
            raise RecordingError(f"its usable signal has {len(peaks)} peaks of field power, too few for microstates")
        stored = np.zeros((1, 1, classes + MOST_PEAKS, peaks.shape[1]), dtype=np.float32)
        stored[0, 0, :classes, :-1] = cluster(peaks[:, :-1], classes)
        stored[0, 0, classes : classes + len(peaks)] = peaks
        return stored

    def peaks(self, stored: NDArray[np.float32]) -> Peaks:
        """Return the content of what `compute` gave."""
        maps, rest = np.split(stored[0, 0], [len(self.names)])
        rest = rest[rest[:, -1] != 0]
        return Peaks(maps[:, :-1].copy(), rest[:, :-1], rest[:, -1])


def _band(broadband: Edges) -> Edges:
    return max(_BAND_HZ[0], broadband[0]), min(_BAND_HZ[1], broadband[1])


def _unbroken_passages(signal: BandSignals, windows: WindowSet) -> Iterator[NDArray[np.float32]]:
    """Yield the kept windows as (channel, sample), joined where they meet or overlap."""
    own = BandSignals(signal.clean, {MICROSTATES: _band(signal.broadband)}, signal.broadband, filter_each=False)
    new = np.minimum(np.diff(windows.first, prepend=-windows.samples), windows.samples)
    kept = np.cumsum(new) <= max(_LONGEST_S * signal.rate_hz, windows.samples)
    windows = replace(windows, first=windows.first[kept], start_s=windows.start_s[kept])
    stretch = np.searchsorted([each.first for each in signal.clean.stretches], windows.first, side="right")
    breaks = np.flatnonzero((np.diff(windows.first) > windows.samples) | (np.diff(stretch) > 0)) + 1
    epochs = own.epochs(windows, MICROSTATES)
    for rows in np.split(np.arange(len(epochs)), breaks):
        yield np.hstack([epochs[row][:, -new[row] :] for row in rows])


def _peaks(x: NDArray[np.float32], rate_hz: float) -> _Floats:
    """Return a row for each peak of the global field power: its topography, and then `Peaks.seconds`."""
    x = x - x.mean(axis=0)
    power = (x**2).sum(axis=0)
    at = np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:])) + 1
    seconds = np.diff([0, *(at[1:] + at[:-1]) / 2, x.shape[1]])[: len(at)] / rate_hz
    seconds[:1] *= -1
    return np.column_stack([x[:, at].T, seconds])


def cluster(topographies: NDArray[Any], classes: int) -> _Floats:
    """Return the maps (class, channel) that explain most variance, whatever the polarity: modified k-means."""
    x, rng = topographies.astype(np.float64), np.random.default_rng(0)
    best, most = x[:classes], -1.0
    for _ in range(_STARTS):
        maps, explained = _unit(x[rng.choice(len(x), classes, replace=False)]), 0.0
        for _ in range(_ITERATIONS):
            fits = maps @ x.T
            strongest = np.where(abs(fits) == abs(fits).max(axis=0), fits, 0)
            before, explained = explained, float((strongest**2).sum())
            if explained - before <= 1e-7 * explained:
                break
            # One step towards each cluster's first principal component. An empty cluster keeps its map.
            maps = _unit(strongest @ x + 1e-12 * maps)
        if explained > most:
            best, most = maps, explained
    return best


def fit_maps(recordings: Sequence[Peaks], channels: Sequence[str]) -> _Floats:
    """Return the maps that these recordings share: first those most like A to D, and then the others by their use."""
    from scipy.optimize import linear_sum_assignment

    own = np.concatenate([recording.own_maps for recording in recordings])
    maps, usual = cluster(own, len(recordings[0].own_maps)), usual_maps(channels)
    _, named = linear_sum_assignment(abs(usual @ maps.T), maximize=True)
    uses = np.bincount(abs(own @ maps.T).argmax(axis=1), minlength=len(maps))
    maps = maps[[*named, *(number for number in np.argsort(-uses, kind="stable") if number not in named)]]
    maps[: len(usual)] *= np.where((maps[: len(usual)] * usual).sum(axis=1, keepdims=True) < 0, -1, 1)
    return maps


def usual_maps(channels: Sequence[str]) -> _Floats:
    """Return idealised classes: A from right front to left back, B its mirror, C front to back, D fronto-central."""
    places = np.array(list(positions(channels).values()))
    places = _unit(places - np.mean(list(positions(["T7", "T8", "Fpz", "Oz"]).values()), axis=0))
    maps = np.array([[1, 1, 0.3], [-1, 1, 0.3], [0, 1, 0], [0, 0.4, 1]]) @ places.T
    return _unit(maps - maps.mean(axis=1, keepdims=True))


def parameters(recording: Peaks, maps: _Floats) -> _Floats:
    """Return the values of `Microstates.items`. The cut segments at either side of a gap do not count."""
    classes, label = len(maps), abs(recording.topographies @ maps.T).argmax(axis=1)
    after_gap = recording.seconds < 0
    starts = np.flatnonzero(after_gap | (np.diff(label, prepend=-1) != 0))
    state, seconds = label[starts], np.add.reduceat(abs(recording.seconds).astype(np.float64), starts)
    whole = ~after_gap[starts] & ~np.append(after_gap[starts][1:], True)
    count, time = (np.bincount(state[whole], weights, classes) for weights in (None, seconds[whole]))
    follows = whole[:-1] & whole[1:]
    moves = np.bincount(state[:-1][follows] * classes + state[1:][follows], minlength=classes**2)
    transitions = moves[~np.eye(classes, dtype=bool).ravel()] / max(int(follows.sum()), 1)
    total_s = float(time.sum()) or 1.0
    return np.concatenate([time / total_s, 1000 * time / np.maximum(count, 1), count / total_s, transitions])


def explained_variance(recording: Peaks, maps: _Floats) -> _Floats:
    """Return each map's share of the variance at the peaks. Their sum is the global explained variance."""
    squares = (recording.topographies @ maps.T) ** 2
    total = (recording.topographies.astype(np.float64) ** 2).sum()
    return np.bincount(squares.argmax(axis=1), squares.max(axis=1), len(maps)) / total


def _unit(rows: NDArray[Any]) -> _Floats:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
