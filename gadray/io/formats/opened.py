"""What every format's reader makes of a file: its channels and timing, and a way to get at the samples."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gadray.errors import RecordingError

TimeSpan = tuple[float, float]
"""Start and stop in seconds along the stored samples, so not counting gaps."""
Reader = Callable[[Sequence[int], int], NDArray[np.float64]]
"""Gives the first so many samples of channels that share a rate: a new (channel, sample) array."""

# MNE writes annotations to BrainVision files as comments, and they keep that prefix when converted further.
_BAD = re.compile(r"\s*(?:comment/)?bad", re.IGNORECASE)
_BOUNDARY = re.compile(r"\s*(?:comment/)?(?:boundary|edge|new segment|dc correction)(?![a-z])", re.IGNORECASE)
_LONGEST_SHOWN = 60


@dataclass(frozen=True)
class Channel:
    label: str
    unit: str
    """The unit of the values that the reader gives, as the file spells it."""
    rate_hz: float
    samples: int
    reference: str = ""
    """For formats that keep it apart from the label."""
    kind: str = ""
    """eeg, eog, ecg or another type in lower case, if the file or its sidecar gives one."""
    bad: bool = False
    sidecar_unit: str = ""
    defect: str = ""
    """Why it cannot be read, as the rest of a sentence about it. That only matters if it is chosen."""


@dataclass(frozen=True)
class Break:
    at_s: float
    """Seconds along the stored samples to the first sample after the break."""
    gap_s: float = 0.0
    """The time that was not recorded, where the file tells."""


@dataclass(frozen=True)
class OpenFile:
    channels: tuple[Channel, ...]
    read: Reader
    breaks: tuple[Break, ...] = ()
    bad: tuple[TimeSpan, ...] = ()
    year: int | None = None
    flags: tuple[str, ...] = ()


def is_boundary(annotation: str) -> bool:
    return _BOUNDARY.match(annotation) is not None


def breaks_and_bad(
    annotations: Iterable[tuple[float, float, str]],
) -> tuple[tuple[Break, ...], tuple[TimeSpan, ...]]:
    """Sorts annotations (onset, duration, text), in seconds along the stored samples. Others are dropped."""
    breaks, bad = [], []
    for onset_s, duration_s, text in annotations:
        if not math.isfinite(onset_s):
            continue
        if _BAD.match(text):
            bad.append((onset_s, onset_s + (duration_s if duration_s > 0 else 0.0)))
        elif is_boundary(text):
            breaks.append(Break(onset_s))
    return tuple(breaks), tuple(bad)


def epoch_breaks(epochs: int, epoch_samples: int, rate_hz: float) -> tuple[Break, ...]:
    return tuple(Break(epoch * epoch_samples / rate_hz) for epoch in range(1, epochs))


def truncation_flags(present: int, promised: int) -> tuple[str, ...]:
    return (f"truncated: {present / promised:.0%} of it is there",) if present < promised else ()


def damaged_header(field: str) -> RecordingError:
    """Names the field and never its content, which in a damaged header could be a patient's name."""
    return RecordingError(f"its header is damaged: the {field} is not valid. Copy or export it again.")


def shown(text: str) -> str:
    """Text from a file, made safe for a message."""
    printable = "".join(character if character.isprintable() else "?" for character in text[:_LONGEST_SHOWN])
    return printable + ("..." if len(text) > _LONGEST_SHOWN else "")
