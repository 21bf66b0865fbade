"""EEGLAB .set, continuous or in epochs.

MNE's own reading of the .set would prefer the .fdt that it names, which after renaming may be another
subject's. It also fails on an event without a latency, and shortens a long pause to the recording's end.
"""

import functools
import math
import re
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.errors import RecordingError, RunError
from gadray.io.filters import Filters, in_series, stated
from gadray.io.formats.contents import (
    Annotation,
    Break,
    Channel,
    OpenFile,
    Reader,
    check_channel_count,
    check_claimed_size,
    check_rate,
    damaged_header,
    epochs_of,
    is_bad,
    is_boundary,
    truncation_flags,
)
from gadray.io.formats.file_access import Siblings, suffix_of
from gadray.io.formats.sample_file import SampleFile
from gadray.job.locations import is_url, remote_file_system

EEGLAB_FIELDS = {"data", "srate", "nbchan", "pnts"}
_NUMERIC_BOUNDARY = -99


def open_eeglab(path: str) -> OpenFile:
    return open_dataset(path, _structure(path))


def open_dataset(path: str, fields: dict[str, Any]) -> OpenFile:
    """Open the fields of an EEG structure, from a .set or any other MATLAB file."""
    eeg = {"trials": 1, **fields}
    count, epoch_samples, epochs = (_count(eeg, key) for key in ("nbchan", "pnts", "trials"))
    rate_hz = as_number(eeg["srate"])
    check_channel_count(count)
    check_rate(rate_hz)
    promised = epochs * epoch_samples
    check_claimed_size(count * promised * 4, promised / rate_hz)
    if isinstance(eeg["data"], str):
        read, samples = _fdt_reader(path, eeg["data"], count, promised)
    else:
        read, samples = _embedded_reader(eeg["data"], count, promised), promised

    chanlocs = as_rows(eeg.get("chanlocs"), "labels") or [{"labels": str(row + 1)} for row in range(count)]
    if len(chanlocs) != count:
        raise damaged_header("list of channels")
    # EEGLAB has no unit field: microvolts are its convention.
    channels = tuple(
        Channel(as_text(chanloc["labels"]), "uV", rate_hz, samples, kind=as_text(chanloc.get("type")).lower())
        for chanloc in chanlocs
    )
    breaks, events = _events(as_rows(eeg.get("event"), "type"), [channel.label for channel in channels], rate_hz)
    flags = truncation_flags(samples, promised)
    reference, filters = _reference(eeg, chanlocs), in_series(_filters(str(eeg.get("history"))))
    opened = OpenFile(channels, read, breaks, events, flags=flags, reference=reference, cleaned=True, filters=filters)
    return replace(opened, epochs=epochs_of([epoch_samples] * math.ceil(samples / epoch_samples)))


def _filters(history: str) -> Iterator[Filters]:
    """Yield the filters of each call of EEGLAB's own filter functions in EEG.history."""
    for call in re.findall(r"pop_(?:eegfiltnew|eegfilt|iirfilt)\(\s*\w+\s*,([^()]*)\)", history):
        cells = [cell.strip(" '[]").lower() for cell in call.split(",")]
        if cells[0].isalpha():
            given = dict(zip(cells[::2], cells[1::2], strict=False))
        else:
            given = dict(zip(("locutoff", "hicutoff", "order", "revfilt"), cells, strict=False))
        edges = stated(given.get("locutoff"), given.get("hicutoff"))
        low, high = edges.high_pass_hz or None, edges.low_pass_hz or None
        if given.get("revfilt") not in ("1", "true"):
            yield Filters(low, high)
        else:
            yield Filters(notch_hz=(low + high) / 2) if low and high else Filters(high, low)


def _reference(eeg: dict[str, Any], chanlocs: list[dict[str, Any]]) -> str:
    """Return EEG.ref, or where that only says 'common', the reference that all channels name."""
    if (stated := as_text(eeg.get("ref"))) not in ("", "common"):
        return stated
    named = {as_text(chanloc.get("ref")) for chanloc in chanlocs} - {""}
    return named.pop() if len(named) == 1 else ""


def find_fdt(path: str) -> str | None:
    """Return the .fdt file that belongs to a .set on disk or on S3, or None if it has none."""
    folder = Siblings(path)
    # Parsing a .set is slow, so it is the last resort.
    if folder.sibling(".fdt") or not any(suffix_of(name) == ".fdt" for name in folder.names):
        return folder.sibling(".fdt")
    if not is_url(path):
        return _linked_fdt(folder, _fdt_link(path))
    with tempfile.TemporaryDirectory(prefix="gadray-") as temporary:
        local = str(Path(temporary, "copy.set"))
        remote_file_system(path).get_file(path, local)
        return _linked_fdt(folder, _fdt_link(local))


def _linked_fdt(folder: Siblings, link: str) -> str | None:
    """Return the .fdt of the .set's own name, or else the one that it names. EEGLAB's old .dat is not read."""
    return folder.sibling(".fdt") or (folder.linked(link, ".fdt") if suffix_of(link) == ".fdt" else None)


def _fdt_link(path: str) -> str:
    """Return the file name in a .set's field `data`, or '' if the samples are inside."""
    try:
        return as_text(_structure(path)["data"])
    except MemoryError, RunError:
        raise
    except Exception:  # A damaged MATLAB file raises anything. Reading the recording reports it.
        return ""


def _structure(path: str) -> dict[str, Any]:
    """Return the fields of the EEG structure, whether they are saved inside it or as variables."""
    from gadray.io.formats.matlab import read_variables

    eeg = read_variables(path)
    while isinstance(eeg.get("EEG"), dict):
        eeg = eeg["EEG"]
    if not eeg.keys() >= EEGLAB_FIELDS:
        raise RecordingError("it holds no single EEGLAB dataset. Save one with pop_saveset.")
    return eeg


def _count(eeg: dict[str, Any], key: str) -> int:
    number = as_number(eeg[key])
    if not number.is_integer() or number < 1:
        raise damaged_header(f"field {key}")
    return int(number)


def as_number(value: Any) -> float:
    array = np.asarray(None if isinstance(value, list | dict) and len(value) != 1 else value)
    return float(array.item()) if array.size == 1 and array.dtype.kind in "iuf" else math.nan


def as_text(value: Any) -> str:
    if isinstance(value, str):
        return value.strip()
    return "" if math.isnan(as_number(value)) else f"{as_number(value):g}"


def as_rows(structures: Any, key: str) -> list[dict[str, Any]]:
    """Return a MATLAB struct array as a list of dictionaries. It may arrive as such a list, one, or one of lists."""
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


def _fdt_reader(path: str, link: str, count: int, promised: int) -> tuple[Reader, int]:
    samples_path = _linked_fdt(Siblings(path), link)
    if samples_path is None:
        raise RecordingError("its file of samples is missing. Put the .fdt file beside it, with the same name.")
    file = SampleFile(samples_path, np.dtype("<f4"), (1.0,) * count)
    if file.samples > promised:
        raise RecordingError(
            "its .fdt file is longer than the .set says, so the two do not belong together. Save it again."
        )
    return file.read, file.samples


def _embedded_reader(values: Any, count: int, samples: int) -> Reader:
    shape = np.shape(values)
    if math.prod(shape) != count * samples or (count > 1 and shape[0] != count):
        raise damaged_header("size of the data")

    # In MATLAB's order, (channel, sample, epoch) runs through each epoch's samples first.
    joined = functools.cache(lambda: np.asarray(values).reshape(count, samples, order="F"))

    def read(indices: Sequence[int], kept: int) -> NDArray[np.float64]:
        return np.array([joined()[index, :kept] for index in indices], np.float64)

    return read


def _events(
    events: list[dict[str, Any]], labels: Sequence[str], rate_hz: float
) -> tuple[tuple[Break, ...], tuple[Annotation, ...]]:
    boundaries, annotations = [], []
    for event in events:
        latency, duration = as_number(event.get("latency")), as_number(event.get("duration"))
        text = as_text(event["type"])
        if not math.isfinite(latency):
            continue
        if is_boundary(text) or text == str(_NUMERIC_BOUNDARY):
            # Samples count from 1, a boundary lies half-way between two, and its duration is the gap.
            gap = duration if 0 < duration < math.inf else 0.0
            boundaries.append(Break((math.ceil(latency - 0.25) - 1) / rate_hz, gap / rate_hz))
        else:
            # Events imported from BrainVision keep their marker's kind in `code`, and its channel.
            code, channel = as_text(event.get("code")), as_number(event.get("channel"))
            only = (labels[int(channel) - 1],) if 1 <= channel <= len(labels) else ()
            name = code if is_bad(code) else text
            annotations.append(Annotation((latency - 1) / rate_hz, duration / rate_hz, name, only))
    return tuple(boundaries), tuple(annotations)
