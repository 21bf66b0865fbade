"""The preprocessing chain: from a recording as it was read to the clean signal that windows are cut from."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from gadray.errors import RecordingError
from gadray.io.recording import Recording, Stretch
from gadray.job.schema import Preprocess
from gadray.preprocess.damage import bridge, runs
from gadray.preprocess.filters import band_pass, resample
from gadray.preprocess.ica import FIT_BAND_HZ, IcaResult, find_artifacts
from gadray.preprocess.quality import assess
from gadray.preprocess.repair import describe_channels, repair_matrix
from gadray.preprocess.signal import CleanSignal


def clean(recording: Recording, settings: Preprocess, seed: int) -> CleanSignal:
    """Resample, band-pass, remove artifacts, interpolate bad channels and re-reference, in that order.

    Raises RecordingError if the recording cannot be used.
    """
    _check_rate(recording.rate_hz, settings)
    recording = _usable_part(recording)
    # FastICA magnifies rounding, which depends on how a product is split over threads.
    with threadpool_limits(1, user_api="blas"):
        quality = assess(recording)
        repair = repair_matrix(recording.channels, quality.bad, settings.max_bad_channels) if quality.bad else None
        good = np.array([name not in quality.bad for name in recording.channels])
        rows = np.flatnonzero(good) if quality.bad else slice(None)  # A slice copies nothing.

        parts = _resampled(recording.signal_uv[rows], quality.damaged[rows], recording, settings.rate)
        stretches = _contiguous_stretches([part.shape[1] for part in parts], recording.stretches)
        lost = _lost_after_resampling(quality.lost, recording, stretches, settings.rate)
        ica = IcaResult()
        if settings.artifacts == "ica":
            ica = _find_artifacts(parts, good, lost, recording, settings.rate, seed)
        signal_uv = _filtered(parts, settings.band, settings.rate)
        if ica.artifacts:
            signal_uv -= ica.artifact_signal(signal_uv, _spans(stretches))
        if repair is not None:
            signal_uv = repair @ signal_uv
    if settings.reference == "average":
        signal_uv -= signal_uv.mean(axis=0)

    return CleanSignal(
        signal_uv.astype(np.float32),
        settings.rate,
        recording.channels,
        stretches,
        unusable=tuple((first, stop) for first, stop in runs(lost).tolist()),
        repaired=describe_channels(quality.bad),
        components=tuple(artifact.reason for artifact in ica.artifacts),
        flags=(*recording.flags, *quality.flags, *ica.flags),
    )


def _check_rate(rate_hz: float, settings: Preprocess) -> None:
    if settings.band[1] >= rate_hz / 2:
        raise RecordingError(
            f"it is sampled at {rate_hz:g} Hz, so its Nyquist frequency is {rate_hz / 2:g} Hz, "
            f"but preprocess.band reaches {settings.band[1]:g} Hz. Lower the band."
        )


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
    samples = np.concatenate([np.arange(stretch.first, stretch.stop) for stretch in kept])
    return replace(
        recording,
        stretches=stretches,
        signal_uv=recording.signal_uv.take(samples, axis=1),
        eog=None if recording.eog is None else recording.eog.take(samples, axis=1),
        ecg=None if recording.ecg is None else recording.ecg.take(samples, axis=1),
    )


def _resampled(
    signal: NDArray[np.float64], damaged: NDArray[np.bool_], recording: Recording, rate_hz: float
) -> list[NDArray[np.float64]]:
    """Return each stretch at the new rate, with its damaged samples interpolated first."""
    return [
        resample(bridge(signal[:, span], damaged[:, span]), recording.rate_hz, rate_hz)
        for span in _spans(recording.stretches)
    ]


def _filtered(parts: Sequence[NDArray[np.float64]], edges: tuple[float, float], rate_hz: float) -> NDArray[np.float64]:
    """Band-pass each stretch by itself, and return them concatenated."""
    return np.concatenate([band_pass(part, edges, rate_hz) for part in parts], axis=1)


def _lost_after_resampling(
    lost: NDArray[np.bool_], recording: Recording, stretches: Sequence[Stretch], rate_hz: float
) -> NDArray[np.bool_]:
    """Return the mask of lost samples at the new rate, rounded outwards."""
    resampled = np.zeros(stretches[-1].stop, bool)
    for old, new in zip(recording.stretches, stretches, strict=True):
        for first, stop in runs(lost[old.first : old.stop]) * rate_hz / recording.rate_hz:
            resampled[new.first : new.stop][math.floor(first) : math.ceil(stop)] = True
    return resampled


def _find_artifacts(
    parts: Sequence[NDArray[np.float64]],
    good: NDArray[np.bool_],
    lost: NDArray[np.bool_],
    recording: Recording,
    rate_hz: float,
    seed: int,
) -> IcaResult:
    edges = (FIT_BAND_HZ[0], min(FIT_BAND_HZ[1], 0.45 * rate_hz))
    if edges[1] < 15:
        return IcaResult(flags=("no ICA: preprocess.rate is too low to tell artifacts from alpha",))

    def auxiliary(signal: NDArray[np.float64] | None) -> NDArray[np.float64]:
        if signal is None or not len(signal):
            return np.empty((0, len(lost)))
        return _filtered(_resampled(signal, ~np.isfinite(signal), recording, rate_hz), edges, rate_hz)

    channels = tuple(name for name, kept in zip(recording.channels, good, strict=True) if kept)
    signal_uv = _filtered(parts, edges, rate_hz)
    return find_artifacts(signal_uv, rate_hz, channels, lost, auxiliary(recording.eog), auxiliary(recording.ecg), seed)
