"""Rules that classify an ICA component as eye, heart or muscle. A component that meets none is kept."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.signal import find_peaks

from gadray.io.electrodes import region
from gadray.preprocess.damage import blocks

Kind = Literal["eye", "heart", "muscle"]

_NEAR_THE_EYES = ("Fp", "AF", "F7", "F8", "F9", "F10")
_EYE_SLOW_SHARE = 0.6
_EYE_ALPHA_SHARE = 0.15
_EYE_FRONT_RATIO = 2.5
_EYE_UV = 5
_RESTLESS_EYE_UV = 25
_BLINK_KURTOSIS = 2
_EOG_CORRELATION = 0.6
_BEAT_INTERVAL_S = (0.4, 1.5)
_BEAT_REGULAR_SHARE = 0.7
_BEAT_LOCKED_SHARE = 0.6
_QRS_HALF_S = 0.05
_MUSCLE_HZ = (30, 42)
_MUSCLE_RATIO = 0.8
_MUSCLE_FOCUS = 0.6
_MUSCLE_UV = 4


@dataclass(frozen=True)
class Components:
    """A recording's ICA decomposition, with the EOG and ECG channels that help to classify it."""

    sources: NDArray[np.float64]
    """(component, sample), of unit variance."""
    mixing: NDArray[np.float64]
    """(channel, component), in uV."""
    channels: tuple[str, ...]
    rate_hz: float
    eog: NDArray[np.float64]
    ecg: NDArray[np.float64]

    @cached_property
    def topographies(self) -> NDArray[np.float64]:
        """(component, channel): absolute uV from the median channel, which does not depend on the reference."""
        return np.abs(self.mixing - np.median(self.mixing, axis=0)).T

    @cached_property
    def _power(self) -> NDArray[np.float64]:
        segments = blocks(self.sources.astype(np.float32), 2 * max(2, round(self.rate_hz)))
        power = (np.abs(fft.rfft(segments * np.hanning(segments.shape[-1]).astype(np.float32))) ** 2).sum(axis=1)
        return power / power.sum(axis=1, keepdims=True)

    def spectrum(self, index: int, low_hz: float, high_hz: float) -> NDArray[np.float64]:
        """Return the share of a component's power at each frequency in [low_hz, high_hz)."""
        power = self._power[index]
        frequencies = np.linspace(0, self.rate_hz / 2, len(power))
        return power[(frequencies >= low_hz) & (frequencies < high_hz)]

    @cached_property
    def ecg_beats(self) -> NDArray[np.intp] | None:
        found = (_beats(channel, self.rate_hz) for channel in self.ecg)
        return next((beats for beats in found if beats is not None), None)


def classify_components(components: Components) -> dict[int, tuple[Kind, str]]:
    """Return each artifact component's kind and reason: eye, then heart, then muscle, the largest first."""
    rules: dict[Kind, Callable[[Components, int], str | None]] = {
        "eye": _eye,
        "heart": _heart,
        "muscle": _muscle,
    }
    by_size = np.argsort(-np.linalg.norm(components.mixing, axis=0)).tolist()
    found = {}
    for kind, rule in rules.items():
        for index in by_size:
            if index not in found and (reason := rule(components, index)):
                found[index] = (kind, reason)
    return found


def _eye(components: Components, index: int) -> str | None:
    """Return why the component is blinks or eye movements, or None."""
    # Waxing and waning alpha can be frontal and peaked too: only the spectrum tells it from blinks.
    if (
        components.spectrum(index, 0, 6).sum() < _EYE_SLOW_SHARE
        or components.spectrum(index, 7.5, 13).sum() > _EYE_ALPHA_SHARE
    ):
        return None
    source, topography = components.sources[index], components.topographies[index]
    correlation = max((_correlation(source, channel) for channel in components.eog), default=0)
    if correlation > _EOG_CORRELATION:
        return f"EOG correlation {correlation:.2f}"

    front = np.array([name.startswith(_NEAR_THE_EYES) for name in components.channels])
    behind = np.array([region(name) != "frontal" for name in components.channels])
    peak = topography.argmax()
    if not front[peak] or not behind.any() or topography[peak] < _EYE_UV:
        return None
    if topography[peak] < _EYE_FRONT_RATIO * np.sqrt(np.mean(topography[behind] ** 2)):
        return None
    # A moving reference electrode is slow and peaked too, but reaches every channel alike.
    if topography[peak] < abs(np.median(components.mixing[:, index])):
        return None
    kurtosis = _kurtosis(source)
    if kurtosis > _BLINK_KURTOSIS:
        return f"frontal, kurtosis {kurtosis:.0f}"
    # Continuous eye movements have a low kurtosis, but are larger than any slow frontal rhythm of a waking person.
    return f"frontal, {topography[peak]:.0f} uV" if topography[peak] > _RESTLESS_EYE_UV else None


def _heart(components: Components, index: int) -> str | None:
    """Return why the component is the heartbeat, or None."""
    source = components.sources[index]
    if components.ecg_beats is not None:
        beats, reason = components.ecg_beats, "locked to the ECG"
    elif (own := _beats(source, components.rate_hz)) is not None:
        beats, reason = own, f"{60 * components.rate_hz / np.median(np.diff(own)):.0f} beats a minute"
    else:
        return None
    half = max(1, round(_QRS_HALF_S * components.rate_hz))
    complexes = source.take(beats[:, None] + np.arange(-half, half + 1), mode="clip")
    locked = np.mean(complexes.mean(axis=0) ** 2) > _BEAT_LOCKED_SHARE * np.mean(complexes**2)
    return reason if locked else None


def _muscle(components: Components, index: int) -> str | None:
    """Return why the component is muscle activity, or None."""
    if components.rate_hz / 2 <= _MUSCLE_HZ[1]:
        return None
    # The brain's power falls with frequency and a muscle's does not. The median ignores a narrow peak.
    ratio = np.median(components.spectrum(index, *_MUSCLE_HZ)) / components.spectrum(index, 7, 25).mean()
    topography = components.topographies[index]
    focus = np.sum(np.sort(topography)[-3:] ** 2) / max(np.sum(topography**2), 1e-12)
    name = components.channels[topography.argmax()]
    over_muscle = region(name) not in ("central", "parietal")
    if ratio > _MUSCLE_RATIO and focus > _MUSCLE_FOCUS and over_muscle and topography.max() > _MUSCLE_UV:
        return f"{name}, high-frequency ratio {ratio:.1f}"
    return None


def _beats(x: NDArray[np.float64], rate_hz: float) -> NDArray[np.intp] | None:
    """Return the samples of the QRS complexes, or None unless sharp peaks recur at a steady heart rate."""
    # The curvature picks out QRS complexes from under slower waves, T waves included.
    lag = max(1, round(0.02 * rate_hz))
    sharp = 2 * x[lag:-lag] - x[: -2 * lag] - x[2 * lag :]
    if _kurtosis(sharp) < 1:
        return None
    sharp *= np.sign(np.mean(sharp * sharp * sharp))
    shortest_s, longest_s = _BEAT_INTERVAL_S
    typical = np.median(blocks(sharp, round(longest_s * rate_hz) + 1).max(axis=-1))
    beats, _ = find_peaks(sharp, height=0.6 * typical, distance=max(1, 0.6 * shortest_s * rate_hz))
    intervals = np.diff(beats)
    if len(intervals) < 2 or not shortest_s <= np.median(intervals) / rate_hz <= longest_s:
        return None
    regular = np.abs(intervals / np.median(intervals) - 1) < 0.2
    return beats + lag if intervals[regular].sum() > _BEAT_REGULAR_SHARE * len(x) else None


def _kurtosis(x: NDArray[np.float64]) -> float:
    """Return the excess kurtosis of a zero-mean signal, or 0 if it is constant."""
    squares = x * x
    power = squares.mean()
    return float(np.mean(squares * squares) / power**2 - 3) if power**2 > 0 else 0.0


def _correlation(x: NDArray[np.float64], y: NDArray[np.float64]) -> float:
    """Return the absolute correlation of two zero-mean signals, or 0 if one is constant."""
    scale = np.linalg.norm(x) * np.linalg.norm(y)
    return float(abs(x @ y) / scale) if scale > 0 else 0.0
