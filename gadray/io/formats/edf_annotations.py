"""The annotation channels of EDF+ and BDF+: when each record starts, and what is marked as BAD."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from gadray.errors import RecordingError
from gadray.io.formats.opened import Break, TimeSpan, breaks_and_bad

_STAMP = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)(?:\x15[\d.]*)?\x14")
_TIME = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)(?:\x15(\d{1,12}(?:\.\d*)?)?)?")
_HAS_TEXT = re.compile(rb"[A-Za-z]")
_STAMP_ROUNDING_S = 0.001


def timing(
    channels: Sequence[Sequence[bytes]],
    record_s: float,
    *,
    sample_s: float,
    discontinuous: bool,
    size_agrees: bool,
) -> tuple[tuple[Break, ...], tuple[TimeSpan, ...]]:
    """Breaks and BAD spans, from the bytes that each annotation channel has in each record."""
    if not channels and discontinuous:
        raise _untimed()
    if not channels or not channels[0]:
        return (), ()
    stamps = np.array([float(m[1]) if (m := _STAMP.match(record)) else math.nan for record in channels[0]])
    if discontinuous and np.isnan(stamps).any():
        raise _untimed()
    garbled = sum(any(channels[0][record]) for record in np.flatnonzero(np.isnan(stamps)).tolist())
    if not size_agrees and garbled >= len(stamps) / 2:
        raise RecordingError("its header is damaged: the records are not laid out as it says. Copy or export it again.")

    gaps = np.diff(stamps) - record_s
    jumps = np.flatnonzero(np.abs(gaps) > max(sample_s / 2, _STAMP_ROUNDING_S))
    # A file that calls itself continuous is believed if its stamps are nonsense, but not against a few gaps.
    if not discontinuous and (not (gaps > -record_s).all() or len(jumps) > len(gaps) / 2):
        jumps = jumps[:0]
    breaks = [Break(float((jump + 1) * record_s), max(float(gaps[jump]), 0.0)) for jump in jumps]

    firsts = np.concatenate([[0], jumps + 1])
    clock_s, stored_s = np.nan_to_num(stamps[firsts]), firsts * record_s
    lengths_s = np.diff(firsts, append=len(stamps)) * record_s
    marks, bad = breaks_and_bad(
        annotation for channel in channels for record in channel for annotation in _annotations(record)
    )
    for mark in marks:
        breaks += [Break(at_s) for at_s, _ in _stored((mark.at_s, mark.at_s), clock_s, stored_s, lengths_s)]
    return tuple(breaks), tuple(piece for span in bad for piece in _stored(span, clock_s, stored_s, lengths_s))


def _untimed() -> RecordingError:
    return RecordingError(
        "it is flagged as discontinuous, but not every record says when it starts, so its gaps cannot be "
        "found. Export it again."
    )


def _annotations(record: bytes) -> Iterator[tuple[float, float, str]]:
    if not _HAS_TEXT.search(record):
        return
    for annotation_list in record.rstrip(b"\0").split(b"\0"):
        onset_s, duration_s, previous = math.nan, 0.0, b""
        for item in annotation_list.split(b"\x14"):
            # Nihon Kohden leaves out the zero after a record's stamp, so a time may follow an empty text.
            if not previous and (time := _TIME.fullmatch(item)):
                onset_s, duration_s = float(time[1]), float(time[2] or 0)
            else:
                # The words that matter are ASCII, and Latin-1 decodes whatever else is there.
                yield onset_s, duration_s, item.decode("latin-1")
            previous = item


def _stored(
    span: TimeSpan, clock_s: NDArray[np.float64], stored_s: NDArray[np.float64], lengths_s: NDArray[np.float64]
) -> list[TimeSpan]:
    """Annotations are timed by the clock, which runs on through gaps. Finds where they fall in each part."""
    starts, stops = np.maximum(span[0] - clock_s, 0), np.minimum(span[1] - clock_s, lengths_s)
    return [
        (float(stored_s[part] + starts[part]), float(stored_s[part] + stops[part]))
        for part in np.flatnonzero(starts <= stops)
    ]
