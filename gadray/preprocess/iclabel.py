"""Find artifact components with ICLabel (Pion-Tonachini et al. 2019), through MNE-ICALabel.

The network was trained on extended infomax components of average-referenced signals in 1-100 Hz, so it gets a copy
of the signal that is as near to that as the recording allows.
"""

import importlib.util
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gadray.errors import InputError
from gadray.io.electrodes import positions
from gadray.preprocess.ica import (
    MIN_DIMENSIONS,
    MIN_SECONDS,
    Artifact,
    ArtifactFilter,
    ChannelGroups,
    IcaResult,
    component_count,
    only_seconds,
    seconds_to_fit,
)
from gadray.process_settings import limited_threads

MIN_RATE_HZ, MAX_RATE_HZ = 100, 256  # Under 100 Hz, MNE-ICALabel's autocorrelation has too few points for its network.
BAND_HZ = (1.0, 100.0)
MIN_PROBABILITY = 0.8
_ARTIFACT_CLASSES = {1: "muscle", 2: "eye", 3: "heart", 4: "line noise", 5: "channel noise"}  # 0 is brain, 6 other.
_MAX_SAMPLES = 20_000
_MAX_ITERATIONS = 200


def check_iclabel(channels: Sequence[str]) -> None:
    """Raise InputError if `artifacts: iclabel` cannot run here, or not on these electrodes."""
    if not all(importlib.util.find_spec(name) for name in ("mne_icalabel", "picard")):
        raise InputError(
            "preprocess.artifacts: iclabel needs the packages mne-icalabel and python-picard. "
            "Install them on every node with: pip install 'gadray[iclabel]'"
        )
    if len(positions(channels)) <= MIN_DIMENSIONS:
        raise InputError(
            f"preprocess.artifacts: iclabel reads scalp maps, so it needs over {MIN_DIMENSIONS} electrodes with 10-5 "
            "names. Add some to data.channels, name them with data.rename, or choose ica or none."
        )


def label_artifacts(
    signal_uv: ChannelGroups, rate_hz: float, channels: Sequence[str], lost: NDArray[np.bool_], seed: int
) -> IcaResult:
    """Return the components that ICLabel calls artifacts. `signal_uv` is filtered to BAND_HZ."""
    second = round(rate_hz)
    chosen = seconds_to_fit(signal_uv, lost, second)
    if len(chosen) < MIN_SECONDS:
        return IcaResult(flags=(f"no ICA: under {MIN_SECONDS} s of calm signal",))
    fitted_uv = only_seconds(signal_uv, chosen, second)
    fitted_uv -= fitted_uv.mean(axis=1, keepdims=True)
    placed = positions(channels)
    picking = np.eye(len(channels))[[name in placed for name in channels]]
    referencing = picking - picking.sum(axis=0) / max(len(picking), 1)
    average_uv = referencing @ fitted_uv
    samples = average_uv.shape[1]
    count = component_count(np.linalg.eigvalsh(average_uv @ average_uv.T / samples), samples) if placed else 0
    if count < MIN_DIMENSIONS:
        return IcaResult(flags=(f"no ICA: under {MIN_DIMENSIONS} independent channels with known positions",))

    unmixing, probabilities = _fit_and_label(average_uv, rate_hz, placed, count, seed)
    unmixing = unmixing @ referencing
    unmixing /= (unmixing @ fitted_uv).std(axis=1, keepdims=True)
    sources = unmixing @ fitted_uv
    # Regression gives each component's map under the recording's own reference, and at electrodes without a position.
    mixing = np.linalg.solve(sources @ sources.T, sources @ fitted_uv.T).T
    whole = ArtifactFilter(np.ones(1))
    return IcaResult(
        tuple(
            Artifact(mixing[:, index], unmixing[index], whole, f"{name} (ICLabel {probabilities[index, label]:.2f})")
            for label, name in _ARTIFACT_CLASSES.items()
            for index in np.flatnonzero(probabilities[:, label] >= MIN_PROBABILITY)
        )
    )


def _fit_and_label(
    average_uv: NDArray[np.float64], rate_hz: float, placed: dict[str, NDArray[np.float64]], count: int, seed: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the unmixing matrix, in any scale, and each component's probability of ICLabel's seven classes."""
    import mne
    import torch  # noqa: F401  # Loaded first, so that the limit on threads reaches it.
    from mne_icalabel.iclabel import iclabel_label_components

    # The warnings are about the filter and the reference, of which this array's header knows nothing, and about
    # near-Gaussian components, which never converge.
    with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"), limited_threads(1):
        raw = mne.io.RawArray(average_uv * 1e-6, mne.create_info(list(placed), rate_hz, "eeg"))
        raw.set_montage(mne.channels.make_dig_montage(placed, coord_frame="head"))
        ica = mne.preprocessing.ICA(
            count,
            method="picard",
            fit_params={"ortho": False, "extended": True, "tol": 1e-4},  # These make Picard extended infomax.
            max_iter=_MAX_ITERATIONS,
            random_state=seed % 2**32,
        )
        ica.fit(raw, decim=-(-average_uv.shape[1] // _MAX_SAMPLES))
        probabilities = iclabel_label_components(raw, ica, inplace=False, backend="torch")
    return ica.unmixing_matrix_ @ ica.pca_components_[:count] / ica.pre_whitener_.T, probabilities
