"""From a recording as it was read to the clean signal that windows are cut from, through the cleaning steps."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.errors import RecordingError
from gadray.io.packed import PackedSignal, Signal, only_rows, only_spans
from gadray.io.reader import check_resampled_size
from gadray.io.recording import NewReference, Recording, Stretch
from gadray.job.schema import Preprocess
from gadray.preprocess.damage import Runs, as_mask, bridge, is_missing, pieces, runs
from gadray.preprocess.filters import MainsFade, band_pass, mains_fades, resample, resampled_length
from gadray.preprocess.ica import ChannelGroups, IcaResult
from gadray.preprocess.quality import Quality
from gadray.preprocess.spatial import describe_channels
from gadray.preprocess.steps import check_reference, cleaning_steps
from gadray.preprocess.windows import CleanSignal
from gadray.process_settings import limited_threads


def clean(recording: Recording, settings: Preprocess, seed: int) -> CleanSignal:
    """Apply `cleaning_steps(settings)` in order. Raises RecordingError if the recording cannot be used."""
    _check_rate(recording.rate_hz, settings)
    channels, samples = recording.signal_uv.shape
    check_resampled_size(channels, samples / recording.rate_hz, settings.rate)
    check_reference(settings, recording.channels)
    signal = WorkingSignal(_usable_part(recording), seed)
    # FastICA magnifies rounding, which depends on how a product is split over threads.
    with limited_threads(1, user_api="blas"):
        for step in cleaning_steps(settings):
            step.apply(signal)
        return signal.result()


def resample_only(recording: Recording, rate_hz: float) -> CleanSignal:
    """Return the recording on the samples that `clean` gives, centred but not cleaned, for comparing the two."""
    recording = _usable_part(recording)
    stretches = _stretches_at(recording, rate_hz)
    channels = _Channels(recording.signal_uv, [runs(is_missing(row)) for row in recording.signal_uv], recording)
    signal_uv = np.empty((len(recording.channels), stretches[-1].stop), np.float32)
    for rows in channels.groups:
        signal_uv[rows] = _joined(channels.resampled(rows, rate_hz))
    return CleanSignal(signal_uv, rate_hz, recording.channels, stretches)


class WorkingSignal:
    """One recording on its way through the steps.

    Until `values_uv` is first used, the steps only settle what is to be computed from the raw signal. So a long
    recording can be filtered one channel at a time, and is held only once, in single precision.
    """

    quality: Quality
    bad: dict[str, str]
    """The channels to interpolate, with the reason."""
    good: tuple[str, ...]
    """The channels that are filtered and that ICA sees."""
    lost: NDArray[np.bool_]
    """(raw sample,): where a channel in use is damaged."""
    rate_hz: float
    _edges: tuple[float, float]

    def __init__(self, recording: Recording, seed: int) -> None:
        self.recording, self.seed, self.flags = recording, seed, list(recording.flags)
        self._reference: tuple[_Channels, NDArray[np.float64]] | None = None
        self._ica = IcaResult()
        self._rows: int | None = None

    def rereference(self, reference: NewReference, damaged: Sequence[Runs]) -> None:
        """Measure the channels against a new reference, whose own channels have this damage."""
        if reference.channels:
            self.good = tuple(name for name in self.recording.channels if name not in self.bad)
            weights = reference.weights[[name in self.good for name in self.recording.channels]]
            self._reference = _Channels(reference.signal_uv, damaged, self.recording), weights
            self.lost = self.lost | as_mask(damaged, slice(0, len(self.lost))).any(axis=0)

    def filter(self, edges: tuple[float, float], rate_hz: float) -> None:
        """Set the rate and the pass band of `values_uv`."""
        self._edges, self.rate_hz = edges, rate_hz

    def filtered_copy(self, edges: tuple[float, float], rate_hz: float) -> ChannelGroups:
        """Return the good channels in another band, for fitting ICA.

        Mains is not faded in it, since the fit would magnify a change at the ends into other components throughout.
        """
        return _repeatable(self._channels, lambda rows: self._filtered(rows, edges, rate_hz, fade=False))

    def auxiliary(self, signal: Signal | None, edges: tuple[float, float]) -> ChannelGroups:
        """Return EOG or ECG channels in this band."""
        if signal is None or not len(signal):
            return []
        channels, rate_hz = _Channels(signal, [runs(~np.isfinite(row)) for row in signal], self.recording), self.rate_hz
        return _repeatable(channels, lambda rows: _band_passed(channels.resampled(rows, rate_hz), edges, rate_hz))

    def lost_at(self, rate_hz: float) -> NDArray[np.bool_]:
        """Return the mask of lost samples at another rate, rounded outwards."""
        stretches = _stretches_at(self.recording, rate_hz)
        resampled = np.zeros(stretches[-1].stop, bool)
        for old, new in zip(self.recording.stretches, stretches, strict=True):
            for first, stop in runs(self.lost[old.first : old.stop]) * rate_hz / self.recording.rate_hz:
                resampled[new.first : new.stop][math.floor(first) : math.ceil(stop)] = True
        return resampled

    @property
    def values_uv(self) -> NDArray[Any]:
        """(channel, sample), band-passed: the good channels, and all once `mix` has filled in the others."""
        return self._values_uv[: self._rows or len(self.good)]

    def subtract(self, ica: IcaResult) -> None:
        self._ica = ica
        self.flags += ica.flags
        ica.subtract(self.values_uv, _spans(_stretches_at(self.recording, self.rate_hz)))

    def mix(self, matrix: NDArray[np.float64]) -> None:
        """Replace `values_uv` by its product with a matrix that has a row for each of the job's channels."""
        for piece in pieces(self.values_uv.shape[1]):
            self._values_uv[:, piece] = matrix @ self.values_uv[:, piece]
        self._rows = len(matrix)

    def result(self) -> CleanSignal:
        artifacts = self._ica.artifacts
        return CleanSignal(
            self.values_uv.astype(np.float32, copy=False),
            self.rate_hz,
            self.recording.channels,
            _stretches_at(self.recording, self.rate_hz),
            unusable=tuple((first, stop) for first, stop in runs(self.lost_at(self.rate_hz)).tolist()),
            repaired=describe_channels(self.bad),
            components=tuple(artifact.reason for artifact in artifacts),
            flags=tuple(self.flags),
            component_maps=tuple(
                dict(zip(self.good, each.mixing.round(3).tolist(), strict=True)) for each in artifacts
            ),
        )

    @cached_property
    def _channels(self) -> _Channels:
        signal_uv = only_rows(self.recording.signal_uv, [self.recording.channels.index(name) for name in self.good])
        return _Channels(signal_uv, [self.quality.damaged[name] for name in self.good], self.recording)

    @cached_property
    def _values_uv(self) -> NDArray[Any]:
        """The good channels' band-passed signal, followed by room for the other channels."""
        channels, count = self._channels, len(self.recording.channels)
        if not channels.is_long and len(self.good) == count:
            return self._filtered(channels.groups[0], self._edges, self.rate_hz, fade=True)
        samples = _stretches_at(self.recording, self.rate_hz)[-1].stop
        values_uv = np.empty((count, samples), np.float32 if channels.is_long else np.float64)
        for rows in channels.groups:
            values_uv[rows] = self._filtered(rows, self._edges, self.rate_hz, fade=True)
        return values_uv

    def _filtered(self, rows: slice, edges: tuple[float, float], rate_hz: float, fade: bool) -> NDArray[np.float64]:
        parts = self._channels.resampled(rows, rate_hz, fade)
        if self._reference:
            sources, weights = self._reference
            for used in sources.groups:
                added = sources.resampled(used, rate_hz, fade)
                parts = [part + weights[rows, used] @ own for part, own in zip(parts, added, strict=True)]
        return _band_passed(parts, edges, rate_hz)


class _Channels:
    """Raw channels with their damage, to be resampled all at once or, if they are long, one at a time."""

    def __init__(self, signal: Signal, damaged: Sequence[Runs], recording: Recording) -> None:
        self._signal, self._damaged = signal, damaged
        self._spans, self._rate_hz = _spans(recording.stretches), recording.rate_hz
        self.is_long = isinstance(signal, PackedSignal)
        self.groups = [slice(row, row + 1) for row in range(len(signal))] if self.is_long else [slice(0, len(signal))]
        self._kept: dict[tuple[int, float], NDArray[np.float64]] = {}

    def resampled(self, rows: slice, rate_hz: float, fade: bool = False) -> list[NDArray[np.float64]]:
        """Return each stretch of one of `groups` at the new rate, with its damage bridged. Do not change them."""
        parts = []
        for index, span in enumerate(self._spans):
            fades = self._fades[index] if fade else []
            part = None if fades else self._kept.get((index, rate_hz))
            if part is None:
                part = resample(self._bridged(rows, span, fades), self._rate_hz, rate_hz)
                if not (self.is_long or fades):
                    self._kept[index, rate_hz] = part
            parts.append(part)
        return parts

    @cached_property
    def _fades(self) -> list[list[MainsFade]]:
        return [list(mains_fades(self._signal, self._damaged, span, self._rate_hz)) for span in self._spans]

    def _bridged(self, rows: slice, span: slice, fades: Sequence[MainsFade]) -> NDArray[np.float64]:
        raw, is_copy = self._signal[rows, span], self.is_long
        if fades and not is_copy:
            raw, is_copy = raw.copy(), True
        for fade in fades:
            own = (fade.rows >= rows.start) & (fade.rows < rows.stop)
            raw[np.ix_(fade.rows[own] - rows.start, fade.samples - span.start)] -= fade.mains[own]
        damaged = self._damaged[rows]
        return bridge(raw, as_mask(damaged, span), in_place=is_copy) if any(map(len, damaged)) else raw


@dataclass(frozen=True)
class _Recomputed:
    """Channel groups that are computed again on every pass, since together they are too large to keep."""

    groups: Sequence[slice]
    compute: Callable[[slice], NDArray[np.float64]]

    def __iter__(self) -> Iterator[NDArray[np.float64]]:
        return map(self.compute, self.groups)


def _repeatable(channels: _Channels, compute: Callable[[slice], NDArray[np.float64]]) -> ChannelGroups:
    groups = _Recomputed(channels.groups, compute)
    return groups if channels.is_long else list(groups)


def _band_passed(
    parts: Sequence[NDArray[np.float64]], edges: tuple[float, float], rate_hz: float
) -> NDArray[np.float64]:
    """Band-pass each stretch by itself, and return them concatenated."""
    return _joined([band_pass(part, edges, rate_hz) for part in parts])


def _joined(parts: Sequence[NDArray[np.float64]]) -> NDArray[np.float64]:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _check_rate(rate_hz: float, settings: Preprocess) -> None:
    if settings.band[1] >= rate_hz / 2:
        raise RecordingError(
            f"it is sampled at {rate_hz:g} Hz, so its Nyquist frequency is {rate_hz / 2:g} Hz, "
            f"but preprocess.band reaches {settings.band[1]:g} Hz. Lower the band."
        )


def _stretches_at(recording: Recording, rate_hz: float) -> tuple[Stretch, ...]:
    lengths = [resampled_length(each.stop - each.first, recording.rate_hz, rate_hz) for each in recording.stretches]
    return _contiguous_stretches(lengths, recording.stretches)


def _contiguous_stretches(lengths: Sequence[int], like: Sequence[Stretch]) -> tuple[Stretch, ...]:
    """Return stretches of these lengths, laid end to end, with the onsets of `like`."""
    stops = np.cumsum(lengths).tolist()
    return tuple(
        Stretch(stop - length, stop, old.onset_s) for stop, length, old in zip(stops, lengths, like, strict=True)
    )


def _spans(stretches: Sequence[Stretch]) -> list[slice]:
    return [slice(stretch.first, stretch.stop) for stretch in stretches]


def _usable_part(recording: Recording) -> Recording:
    """Return the recording without the samples outside its stretches, so that BAD spans affect nothing."""
    kept = [stretch for stretch in recording.stretches if stretch.stop - stretch.first > 1]
    if not kept:
        raise RecordingError("no usable signal: it is empty, or all of it is annotated as BAD. Check the file.")
    stretches = _contiguous_stretches([stretch.stop - stretch.first for stretch in kept], kept)
    if stretches[-1].stop == recording.signal_uv.shape[1]:
        return replace(recording, stretches=stretches)
    spans, reference = [(stretch.first, stretch.stop) for stretch in kept], recording.new_reference
    return replace(
        recording,
        stretches=stretches,
        signal_uv=only_spans(recording.signal_uv, spans),
        eog=None if recording.eog is None else only_spans(recording.eog, spans),
        ecg=None if recording.ecg is None else only_spans(recording.ecg, spans),
        new_reference=reference and replace(reference, signal_uv=only_spans(reference.signal_uv, spans)),
    )
