"""Warns of windows too short for a band: band-pass filtering and phase estimates need several cycles."""

import math
from collections.abc import Mapping, Sequence

from gadray.features.bands import Edges
from gadray.features.registry import make_feature
from gadray.job.schema import Job

_FEWEST_CYCLES = 5


def short_window_notes(job: Job) -> list[str]:
    """Return `few_cycles_notes`, unless all of the job's features come from a Fourier spectrum."""
    if job.all_features and not any(make_feature(entry).filters_bands for entry in job.all_features):
        return []
    return few_cycles_notes(job.windows.seconds, job.bands)


def few_cycles_notes(windows_seconds: Sequence[float], bands: Mapping[str, Edges]) -> list[str]:
    """Return a warning for each band whose lowest frequency completes under five cycles in some window."""
    notes = []
    for name, (low_hz, _) in bands.items():
        if short := sorted(seconds for seconds in windows_seconds if seconds * low_hz < _FEWEST_CYCLES):
            notes.append(
                f"Windows of {', '.join(f'{seconds:g}' for seconds in short)} s hold under {_FEWEST_CYCLES} "
                f"cycles of {name} at {low_hz:g} Hz, so its features are noisy and its connectivity is inflated. "
                f"That band needs {math.ceil(100 * _FEWEST_CYCLES / low_hz) / 100:g} s."
            )
    return notes
