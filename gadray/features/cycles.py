"""Warns of windows too short for a band: phase and power estimates need several cycles."""

import math
from collections.abc import Mapping, Sequence

from gadray.features.bands import Edges

_FEWEST_CYCLES = 5


def few_cycles_notes(windows_seconds: Sequence[float], bands: Mapping[str, Edges]) -> list[str]:
    """Return a warning for each band whose lowest frequency completes under five cycles in some window."""
    notes = []
    for name, (low_hz, _) in bands.items():
        if short := sorted(seconds for seconds in windows_seconds if seconds * low_hz < _FEWEST_CYCLES):
            notes.append(
                f"Windows of {', '.join(f'{seconds:g}' for seconds in short)} s hold under {_FEWEST_CYCLES} "
                f"cycles of {name} at {low_hz:g} Hz, so its features are noisy and its PLI is inflated. "
                f"That band needs {math.ceil(100 * _FEWEST_CYCLES / low_hz) / 100:g} s."
            )
    return notes
