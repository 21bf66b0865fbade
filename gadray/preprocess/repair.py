"""Interpolate bad channels from the good ones, or say why the recording cannot be used."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from gadray.errors import RecordingError
from gadray.io.electrodes import positions

_MIN_SOURCES = 4


def repair_matrix(channels: Sequence[str], bad: Mapping[str, str], max_bad: int) -> NDArray[np.float64]:
    """Return the (channel, good channel) matrix that keeps good channels and fills bad ones by spherical splines."""
    if len(bad) == len(channels):
        reasons = " or ".join(sorted(set(bad.values())))
        raise RecordingError(f"no usable signal: every channel is {reasons}. Export the recording again.")
    listed = ", ".join(describe_channels(bad))
    if len(bad) > max_bad:
        raise RecordingError(
            f"more bad channels than preprocess.max_bad_channels ({max_bad}): {listed}. "
            "Raise that, or leave them out of data.channels."
        )
    placed = positions(channels)
    if unplaced := [name for name in bad if name not in placed]:
        raise RecordingError(
            f"bad channels cannot be interpolated: {listed}, and {unplaced[0]} has no known position. "
            "Give it a 10-5 name with data.rename, or leave it out of data.channels."
        )
    if len(placed) - len(bad) < _MIN_SOURCES:
        raise RecordingError(
            f"bad channels cannot be interpolated: {listed}, and that takes {_MIN_SOURCES} good channels "
            "with known positions. Choose other or more data.channels."
        )
    matrix = np.eye(len(channels))
    rows = [channels.index(name) for name in placed]
    matrix[np.ix_(rows, rows)] = _spline_weights(placed, list(bad))
    return matrix[:, [name not in bad for name in channels]]


def describe_channels(bad: Mapping[str, str]) -> tuple[str, ...]:
    """Return each channel with its reason, such as 'F3 (flat)'."""
    return tuple(f"{name} ({reason})" for name, reason in bad.items())


def _spline_weights(placed: Mapping[str, NDArray[np.float64]], bad: list[str]) -> NDArray[np.float64]:
    import mne  # Slow to import, and most recordings need no repair.

    with mne.use_log_level("error"):
        # Interpolation is linear, so interpolating an identity matrix gives its weights.
        raw = mne.io.RawArray(np.eye(len(placed)), mne.create_info(list(placed), 1.0, "eeg"))
        raw.set_montage(mne.channels.make_dig_montage(dict(placed), coord_frame="head"))
        raw.info["bads"] = bad
        # A head's usual centre: a sphere cannot be fitted to a few electrodes.
        return raw.interpolate_bads(origin=(0.0, 0.0, 0.04)).get_data()
