"""EEGLAB .set: continuous or in epochs, with the samples inside or in an .fdt.

MNE's reader prefers the .fdt that the .set names, which after renaming may be another subject's.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.errors import RecordingError
from gadray.io.formats.binary import SampleFile
from gadray.io.formats.limits import check_channel_count, check_claim, check_rate
from gadray.io.formats.matlab import read_variables
from gadray.io.formats.naming import eeglab_samples
from gadray.io.formats.opened import (
    Break,
    Channel,
    OpenFile,
    Reader,
    TimeSpan,
    breaks_and_bad,
    damaged_header,
    epoch_breaks,
    is_boundary,
    truncation_flags,
)
from gadray.io.formats.siblings import Siblings

_NUMERIC_BOUNDARY = -99


def open_eeglab(path: str) -> OpenFile:
    eeg = _structure(path)
    count, epoch_samples, epochs = (_count(eeg, key) for key in ("nbchan", "pnts", "trials"))
    rate_hz = _number(eeg["srate"])
    check_channel_count(count)
    check_rate(rate_hz)
    promised = epochs * epoch_samples
    check_claim(count * promised * 4, promised / rate_hz)
    if isinstance(eeg["data"], str):
        read, samples = _beside(path, eeg["data"], count, promised)
    else:
        read, samples = _inside(eeg["data"], count, promised), promised

    places = _rows(eeg.get("chanlocs"), "labels") or [{"labels": str(row + 1)} for row in range(count)]
    if len(places) != count:
        raise damaged_header("list of channels")
    # EEGLAB has no unit field: microvolts are its convention.
    channels = tuple(
        Channel(_text(place["labels"]), "uV", rate_hz, samples, kind=_text(place.get("type")).lower())
        for place in places
    )
    breaks, bad = _events(_rows(eeg.get("event"), "type"), rate_hz)
    breaks += epoch_breaks(math.ceil(samples / epoch_samples), epoch_samples, rate_hz)
    return OpenFile(channels, read, breaks, bad, flags=truncation_flags(samples, promised))


def samples_link(path: str) -> str:
    """The file in which a .set says that its samples are. Empty if they are inside."""
    try:
        return _text(_structure(path)["data"])
    except MemoryError:
        raise
    except Exception:  # A damaged MATLAB file raises anything. Reading the recording reports it.
        return ""


def _structure(path: str) -> dict[str, Any]:
    eeg = read_variables(path)
    while isinstance(eeg.get("EEG"), dict):
        eeg = eeg["EEG"]
    if not {"data", "srate", "nbchan", "pnts"} <= eeg.keys():
        raise RecordingError("it holds no single EEGLAB dataset. Save one with pop_saveset.")
    return {"trials": 1, **eeg}


def _count(eeg: dict[str, Any], key: str) -> int:
    number = _number(eeg[key])
    if not number.is_integer() or number < 1:
        raise damaged_header(f"field {key}")
    return int(number)


def _number(value: Any) -> float:
    array = np.asarray(value)
    return float(array.item()) if array.size == 1 and array.dtype.kind in "iuf" else math.nan


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value.strip()
    return "" if math.isnan(_number(value)) else f"{_number(value):g}"


def _rows(structures: Any, key: str) -> list[dict[str, Any]]:
    """An array of structures, which arrives as a list of them, as one, or as a list for each field."""
    if isinstance(structures, dict) and key in structures:
        column = structures[key]
        if not isinstance(column, list | np.ndarray) or np.shape(np.asarray(column, object)) == ():
            return [structures]
        fields = {name: values for name, values in structures.items() if isinstance(values, list | np.ndarray)}
        return [
            {name: values[row] for name, values in fields.items() if row < len(values)} for row in range(len(column))
        ]
    if isinstance(structures, list):
        return [row for row in structures if isinstance(row, dict) and key in row]
    return []


def _beside(path: str, link: str, count: int, promised: int) -> tuple[Reader, int]:
    samples_path = eeglab_samples(Siblings(path), link)
    if samples_path is None:
        raise RecordingError("its file of samples is missing. Put the .fdt file beside it, with the same name.")
    file = SampleFile(samples_path, np.dtype("<f4"), (1.0,) * count)
    if file.samples > promised:
        raise RecordingError(
            "its .fdt file is longer than the .set says, so the two do not belong together. Save it again."
        )
    return file.read, file.samples


def _inside(values: Any, count: int, samples: int) -> Reader:
    shape = np.shape(values)
    if math.prod(shape) != count * samples or (count > 1 and shape[0] != count):
        raise damaged_header("size of the data")

    def read(indices: Sequence[int], kept: int) -> NDArray[np.float64]:
        # In MATLAB's order, (channel, sample, epoch) runs through each epoch's samples first.
        joined = np.asarray(values).reshape(count, samples, order="F")
        return np.array([joined[index, :kept] for index in indices], np.float64)

    return read


def _events(events: list[dict[str, Any]], rate_hz: float) -> tuple[tuple[Break, ...], tuple[TimeSpan, ...]]:
    boundaries, annotations = [], []
    for event in events:
        latency, duration = _number(event.get("latency")), _number(event.get("duration"))
        text = _text(event["type"])
        if not math.isfinite(latency):
            continue
        if is_boundary(text) or text == str(_NUMERIC_BOUNDARY):
            # Samples count from 1, a boundary lies half-way between two, and its duration is the gap.
            gap = duration if 0 < duration < math.inf else 0.0
            boundaries.append(Break((math.ceil(latency - 0.25) - 1) / rate_hz, gap / rate_hz))
        else:
            annotations.append(((latency - 1) / rate_hz, duration / rate_hz, text))
    return tuple(boundaries), breaks_and_bad(annotations)[1]
