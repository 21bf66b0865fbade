"""Fit FastICA to the part of a signal without damage or huge transients, and find the artifact components."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.preprocess.artifact_filter import ArtifactFilter, design_artifact_filter
from gadray.preprocess.components import Components, classify_components
from gadray.preprocess.damage import blocks

FIT_BAND_HZ = (1.0, 45.0)
"""Blinks lie mostly under the usual band and muscle above it. Mains would only use up components."""

MIN_SECONDS = 15
MIN_DIMENSIONS = 4
_MAX_SECONDS = 240
_PASSAGE_S = 10  # Long enough to show a heart's rhythm.
_HUGE_UV = 500  # Peak to peak. Above any blink.
_MAX_SAMPLES = 15_000
_SAMPLES_PER_WEIGHT = 10
_MAX_COMPONENTS = 32
_RANK_TOLERANCE = 1e-6
_NOISE_FLOOR_UV = 0.1
_MAX_ITERATIONS = 60
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Artifact:
    """One artifact component, and the filter that extracts what is subtracted of it."""

    mixing: NDArray[np.float64]
    unmixing: NDArray[np.float64]
    """Both (channel,)."""
    filter: ArtifactFilter
    reason: str


@dataclass(frozen=True)
class IcaResult:
    artifacts: tuple[Artifact, ...] = ()
    flags: tuple[str, ...] = ()

    def artifact_signal(self, signal_uv: NDArray[np.float64], spans: Sequence[slice]) -> NDArray[np.float64]:
        """Return the sum of the artifacts, as (channel, sample). `spans` are the signal's stretches."""
        sources = np.array([artifact.unmixing for artifact in self.artifacts]) @ signal_uv
        for artifact, source in zip(self.artifacts, sources, strict=True):
            for span in spans:
                source[span] = artifact.filter.artifact(source, span)
        return np.transpose([artifact.mixing for artifact in self.artifacts]) @ sources


def find_artifacts(
    signal_uv: NDArray[np.float64],
    rate_hz: float,
    channels: tuple[str, ...],
    lost: NDArray[np.bool_],
    eog: NDArray[np.float64],
    ecg: NDArray[np.float64],
    seed: int,
) -> IcaResult:
    """Fit ICA, and return the artifact components.

    All signals are (channel, sample), filtered to FIT_BAND_HZ. `eog` and `ecg` may have no channels.
    """
    second = round(rate_hz)
    chosen = seconds_to_fit(signal_uv, lost, second)
    if len(chosen) < MIN_SECONDS:
        return IcaResult(flags=(f"no ICA: under {MIN_SECONDS} s of calm signal",))
    calm_uv, eog, ecg = (
        blocks(x, second)[:, chosen].reshape(len(x), len(chosen) * second) for x in (signal_uv, eog, ecg)
    )
    # ICA ignores the order of samples, so thinning them needs no filter.
    thinned = calm_uv[:, :: math.ceil(calm_uv.shape[1] / _MAX_SAMPLES)]
    mixing, unmixing = decompose(thinned, seed)
    if len(unmixing) < MIN_DIMENSIONS:
        return IcaResult(flags=(f"no ICA: under {MIN_DIMENSIONS} independent channels",))

    found = classify_components(Components(unmixing @ calm_uv, mixing, channels, rate_hz, eog, ecg))
    artifacts = []
    # Subtracting over a third of the components from the whole recording would distort connectivity.
    allowance = len(unmixing) // 3
    for index, (kind, reason) in found.items():
        artifact_filter = design_artifact_filter(kind, unmixing[index] @ signal_uv, chosen, rate_hz)
        if artifact_filter.gate is None:
            if not allowance:
                continue
            allowance -= 1
        artifacts.append(Artifact(mixing[:, index], unmixing[index], artifact_filter, f"{kind} ({reason})"))
    left = len(found) - len(artifacts)
    return IcaResult(tuple(artifacts), (f"ICA left in {left} of {len(found)} artifact components",) if left else ())


def seconds_to_fit(signal_uv: NDArray[np.float64], lost: NDArray[np.bool_], second: int) -> NDArray[np.intp]:
    """Return seconds from all over the recording, without those that are lost or would dominate the fit."""
    peak_to_peak = np.ptp(blocks(signal_uv, second), axis=-1).max(axis=0)
    calm = np.flatnonzero(~blocks(lost, second).any(axis=-1))
    if not len(calm):
        return calm
    huge = peak_to_peak > max(_HUGE_UV, 4 * np.median(peak_to_peak[calm]))
    # The high-pass spreads a huge transient into the seconds on either side.
    calm = calm[np.convolve(huge, np.ones(3))[1:-1][calm] == 0]
    if len(calm) <= _MAX_SECONDS:
        return calm
    begins = np.linspace(0, len(calm) - _PASSAGE_S, _MAX_SECONDS // _PASSAGE_S).astype(int)
    return calm[(begins[:, None] + np.arange(_PASSAGE_S)).ravel()]


def component_count(variances: NDArray[np.float64], samples: int) -> int:
    """Return how many components to fit, from the variances of the principal components."""
    # An average reference or a bridge leaves a direction with only rounding in it, which whitening would
    # blow up. What is cut off here stays in the signal untouched.
    rank = np.count_nonzero(variances > max(_RANK_TOLERANCE * variances.max(), _NOISE_FLOOR_UV**2))
    return min(int(rank), _MAX_COMPONENTS, math.isqrt(samples // _SAMPLES_PER_WEIGHT))


def decompose(signal_uv: NDArray[np.float64], seed: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return FastICA's mixing (channel, component) and unmixing matrices. The sources have unit variance."""
    from sklearn.decomposition import fastica  # Slow to import, and not needed without ICA.
    from sklearn.exceptions import ConvergenceWarning

    centred = signal_uv - signal_uv.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(centred @ centred.T / centred.shape[1])
    count = component_count(variances, centred.shape[1])
    deviations, axes = np.sqrt(variances[::-1][:count]), axes[:, ::-1][:, :count]
    whitening = (axes / deviations).T
    if count < 2:
        return axes * deviations, whitening

    with warnings.catch_warnings():
        # Near-Gaussian brain sources have no best rotation and never converge. Artifacts converge early.
        warnings.simplefilter("ignore", ConvergenceWarning)
        _, rotation, _ = fastica(
            (whitening @ centred).T,  # In single precision, its symmetric decorrelation sometimes fails.
            whiten=False,
            fun=_log_cosh,
            max_iter=_MAX_ITERATIONS,
            tol=_TOLERANCE,
            w_init=np.random.default_rng(seed).standard_normal((count, count)),
            compute_sources=False,
        )
    return (axes * deviations) @ np.linalg.inv(rotation), rotation @ whitening


def _log_cosh(x: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return scikit-learn's default contrast, without its loop over rows. tanh is faster in single precision."""
    np.tanh(x, out=x, dtype=np.float32)
    return x, 1 - np.einsum("ij,ij->i", x, x) / x.shape[1]
