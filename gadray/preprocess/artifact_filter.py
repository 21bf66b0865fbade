"""Separate the artifact in an ICA component from its brain activity, in time and in frequency.

With a clinical number of electrodes every component also carries brain activity, and inside 4-30 Hz a blink
component often carries more of that than of blinks. So only the component's artifact is subtracted.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.signal import firwin, oaconvolve

from gadray.preprocess.components import Kind
from gadray.preprocess.damage import blocks

_EVENT_S = {"eye": 0.22, "heart": 0.08, "muscle": 0.22}
_EVENT_POWER_RATIO = 12  # Relative to the lower quartile of power. Noise alone seldom reaches it.
_MIN_EVENT_POWER_SHARE = 0.5
_MAX_EVENT_TIME_SHARE = 0.8
_EYE_UP_TO_HZ = 8
_MUSCLE_FROM_HZ = 14


@dataclass(frozen=True)
class ArtifactFilter:
    taps: NDArray[np.float64]
    """A zero-phase filter that passes the artifact's frequencies."""
    gate: NDArray[np.float64] | None = None
    """(sample,): 1 during the artifact's events and 0 between them. None if it is always there."""

    def artifact(self, source: NDArray[np.float64], span: slice) -> NDArray[np.float64]:
        """Return the artifact in one stretch of the component's time course."""
        passed = oaconvolve(source[span], self.taps, mode="same")
        return passed if self.gate is None else passed * self.gate[span]


def design_artifact_filter(
    kind: Kind, source: NDArray[np.float64], fit_seconds: NDArray[np.intp], rate_hz: float
) -> ArtifactFilter:
    """Return the filter that extracts the artifact from a component's time course, `source`.

    An artifact with distinct events (blinks, beats, bursts) gets a Wiener filter that is gated to those events. Any
    other gets a fixed filter for the whole recording. `fit_seconds` are the seconds that ICA was fitted on.
    """
    second = round(rate_hz)
    throughout, detector = ArtifactFilter(np.ones(1)), source
    if kind == "eye":
        throughout = ArtifactFilter(firwin(second | 1, _EYE_UP_TO_HZ, fs=rate_hz))
    elif kind == "muscle":
        throughout = ArtifactFilter(firwin(second | 1, _MUSCLE_FROM_HZ, pass_zero=False, fs=rate_hz))
        detector = throughout.artifact(source, slice(None))

    event = round(_EVENT_S[kind] * rate_hz) | 1
    power = uniform_filter1d(detector**2, event)
    fitted_power = blocks(power, second)[fit_seconds]
    threshold = _EVENT_POWER_RATIO * np.quantile(fitted_power, 0.25)
    # Widen the gate by one event length on either side, to cover the event's flanks and the band-pass's ringing.
    gate = uniform_filter1d(maximum_filter1d(power > threshold, 2 * event + 1).astype(float), event)
    fitted_gate = blocks(gate, second)[fit_seconds]
    if (
        fitted_power[fitted_power > threshold].sum() < _MIN_EVENT_POWER_SHARE * fitted_power.sum()
        or fitted_gate.mean() > _MAX_EVENT_TIME_SHARE
    ):
        return throughout
    return ArtifactFilter(_wiener_taps(blocks(source, second)[fit_seconds], fitted_gate), gate)


def _wiener_taps(seconds: NDArray[np.float64], gate: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return a zero-phase Wiener filter: its gain is 1 - (power between events) / (power during events)."""
    samples = seconds.shape[1]
    taper = np.hanning(samples + 2)[1:-1]
    during, between = (
        np.sum(np.abs(fft.rfft(seconds * weight)) ** 2, axis=0) / np.sum(weight**2)
        for weight in (gate * taper, (1 - gate) * taper)
    )
    kernel = fft.irfft(np.clip(1 - between / during, 0, 1), samples)
    lags = np.arange(-((samples - 1) // 2), (samples - 1) // 2 + 1)
    return kernel[lags] * np.cos(np.pi * lags / samples)
