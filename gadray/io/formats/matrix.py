"""Bare matrices in text, .mat and .npy files. All that is known of them comes from data.matrix."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.errors import RecordingError
from gadray.io.electrodes import standard_name
from gadray.io.formats.contents import Channel, OpenFile, Reader, check_loadable, check_rate, printable
from gadray.io.formats.file_access import suffix_of
from gadray.io.formats.text import TextTable, open_text
from gadray.job.schema import Matrix

_Shape = tuple[int, ...]


def open_matrix(path: str, matrix: Matrix) -> OpenFile:
    check_rate(matrix.rate)
    flags: tuple[str, ...] = ()
    read: Reader
    if suffix_of(path) in (".npy", ".mat"):
        array = _npy(path) if suffix_of(path) == ".npy" else _variable(path, matrix)
        samples = _checked_samples(array.shape, matrix)
        read = functools.partial(_read, functools.cache(lambda: np.asarray(array)), matrix)
    else:
        labels = None if matrix.layout == "channels_by_samples" else 0
        table = open_text(path, one_column=matrix.layout == "concatenated", label_columns=labels)
        samples = _checked_samples(table.shape, matrix)
        read, flags = _text_reader(table, matrix), table.flags
    return OpenFile(tuple(Channel(label, "uV", matrix.rate, samples) for label in matrix.channels), read, flags=flags)


def _npy(path: str) -> NDArray[Any]:
    try:
        # Mapping reads nothing yet, checks the header's claim against the file, and never unpickles.
        return np.lib.format.open_memmap(path, mode="r")
    except ValueError:
        raise RecordingError(
            "it is truncated or is no plain array of numbers, and pickled objects are never loaded. "
            "Save the matrix with numpy.save."
        ) from None


def _variable(path: str, matrix: Matrix) -> Any:
    from gadray.io.formats.matlab import read_variables

    arrays = dict(_arrays(read_variables(path)))
    listing = ", ".join(f"{printable(name)} ({_size(array.shape)})" for name, array in list(arrays.items())[:20])
    if matrix.variable is not None:
        if matrix.variable not in arrays:
            raise RecordingError(
                f"it has no matrix '{matrix.variable}', but {listing or 'none'}. Correct data.matrix.variable."
            )
        return arrays[matrix.variable]
    if not arrays:
        raise RecordingError("it holds no matrix of numbers. If it is no recording, move it out of the folder.")
    fitting = [array for array in arrays.values() if _samples(array.shape, matrix.layout, matrix)]
    if len(fitting) != 1 and len(arrays) != 1:
        raise RecordingError(
            f"{len(fitting) or 'none'} of its matrices fit data.matrix: it has {listing}. "
            "Name one in data.matrix.variable."
        )
    return fitting[0] if fitting else next(iter(arrays.values()))


def _arrays(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield every array with its name. Those inside structures are named as in MATLAB, such as EEG.data."""
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _arrays(value, f"{prefix}{name}.")
        elif math.prod(getattr(value, "shape", ())) > 1:
            yield prefix + name, value


def _size(shape: _Shape) -> str:
    return " x ".join(map(str, shape)) or "1"


def _samples(shape: _Shape, layout: str, matrix: Matrix) -> int:
    """Return the samples per channel of an array of this shape in this layout, or 0 if it does not fit."""
    count = len(matrix.channels)
    match layout, [length for length in shape if length != 1]:
        case "samples_by_channels", [samples, columns] if columns == count:
            return samples
        case "channels_by_samples", [rows, samples] if rows == count:
            return samples
        case "concatenated", [values] if values % count == 0:
            return values // count
    return 0


def _checked_samples(shape: _Shape, matrix: Matrix) -> int:
    if samples := _samples(shape, matrix.layout, matrix):
        return samples
    layouts = ("samples_by_channels", "channels_by_samples", "concatenated")
    if fitting := [layout for layout in layouts if _samples(shape, layout, matrix)]:
        fix = f"Set data.matrix.layout: {fitting[0]}."
    elif sum(length != 1 for length in shape) > 2:
        fix = "Save one matrix of two dimensions for each recording."
    else:
        fix = "List all that the file holds in data.matrix.channels, a column of times or row numbers too."
    raise RecordingError(
        f"its matrix of {_size(shape)} does not fit {len(matrix.channels)} channels as {matrix.layout}. {fix}"
    )


def _read(
    load: Callable[[], NDArray[Any]], matrix: Matrix, indices: Sequence[int], samples: int
) -> NDArray[np.float64]:
    array = load().squeeze()
    if array.dtype.kind not in "iuf":
        raise RecordingError("its matrix does not hold real numbers. Save the signal as integers or floats.")
    by_channel = array.T if matrix.layout == "samples_by_channels" else array.reshape(len(matrix.channels), -1)
    return np.array([by_channel[index, :samples] for index in indices], np.float64)


def _text_reader(table: TextTable, matrix: Matrix) -> Reader:
    if matrix.layout == "samples_by_channels":
        for names in table.headings:
            _check_order(names, matrix)
        return table.columns
    if matrix.layout == "channels_by_samples":
        _check_order(table.row_labels, matrix)
        return table.rows
    check_loadable(math.prod(table.shape) * 8)
    along = table.columns if table.shape[1] == 1 else table.rows
    return functools.partial(_read, functools.cache(lambda: along([0], max(table.shape))), matrix)


def _check_order(names: Sequence[str], matrix: Matrix) -> None:
    """Refuse a header that puts an electrode elsewhere than data.matrix.channels. Names such as ch1 are ignored."""
    if not any(names[len(matrix.channels) :]):  # Some programs end every line with the delimiter.
        names = names[: len(matrix.channels)]
    if len(names) != len(matrix.channels):
        return
    listed = [standard_name(label).casefold() for label in matrix.channels]
    for place, name in enumerate(map(standard_name, names)):
        if name.casefold() != listed[place] and name.casefold() in listed and not name.isdecimal():
            raise RecordingError(
                f"it names channel {place + 1} {printable(name)}, where data.matrix.channels has "
                f"{matrix.channels[place]}. List the channels in the file's order."
            )
