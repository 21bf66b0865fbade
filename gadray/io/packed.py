"""A long signal that takes no more memory than its file's integers, and gives back the exact values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

LONG_VALUES = 2**24
"""A recording with more samples, summed over its channels, is packed: 70 minutes of 16 channels at 250 Hz."""

_SAMPLES_FOR_STEP = 100_000
_PIECE = 2**18


@dataclass(frozen=True)
class PackedChannel:
    codes: NDArray[Any]
    levels: NDArray[np.float64] | None
    """The value of each code. None if the codes are the values themselves."""

    @classmethod
    def of(cls, values: NDArray[np.float64]) -> Self:
        """Pack values that lie on a grid, as an amplifier's do. Any others are kept as they are."""
        steps = np.diff(np.unique(values[:: max(len(values) // _SAMPLES_FOR_STEP, 1)]))
        lowest, step = values.min(), steps.min() if len(steps) else 1.0
        count = np.rint((values.max() - lowest) / step) + 1
        if not count <= max(2**16, len(values) // 8):  # Also if a value is not finite.
            return cls(values.copy(), None)
        codes: NDArray[Any] = np.empty(len(values), np.uint16 if count <= 2**16 else np.uint32)
        levels = np.zeros(int(count))
        pieces = [slice(first, first + _PIECE) for first in range(0, len(values), _PIECE)]
        for piece in pieces:
            codes[piece] = np.rint((values[piece] - lowest) / step)
            levels[codes[piece]] = values[piece]
        exact = all(np.array_equal(levels[codes[piece]], values[piece]) for piece in pieces)
        return cls(codes, levels) if exact else cls(values.copy(), None)

    @classmethod
    def constant(cls, value: float, samples: int) -> Self:
        return cls(np.broadcast_to(np.uint16(0), samples), np.array([value]))

    @property
    def values(self) -> NDArray[np.float64]:
        """The array that holds its values, for changing them in place."""
        return self.codes if self.levels is None else self.levels


@dataclass(frozen=True)
class PackedSignal:
    """Stands in for a (channel, sample) array of doubles. Indexing and iterating unpack only what is asked for."""

    channels: tuple[PackedChannel, ...]
    spans: tuple[tuple[int, int], ...]
    """The ranges (first, stop) of the channels' samples that it consists of."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.channels), sum(stop - first for first, stop in self.spans)

    def __len__(self) -> int:
        return len(self.channels)

    def __iter__(self) -> Iterator[NDArray[np.float64]]:
        return (self[row] for row in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[:], dtype)

    def __getitem__(self, key: Any) -> NDArray[np.float64]:
        """Index as NumPy does, except that two arrays of indices always select every pair, as with `np.ix_`."""
        rows, samples = key if isinstance(key, tuple) else (key, slice(None))
        chosen = np.arange(len(self))[rows]
        if not isinstance(samples, slice) and chosen.ndim > 1 and np.shape(samples)[0] == 1:
            samples = samples[0]
        if not isinstance(samples, slice) and np.asarray(samples).dtype == bool:
            samples = np.flatnonzero(samples)
        pieces = self.locate(samples)
        lengths = [piece.stop - piece.start if isinstance(piece, slice) else piece.size for piece in pieces]
        values = np.empty((chosen.size, sum(lengths)))
        for row, index in zip(values, chosen.ravel(), strict=True):
            channel, first = self.channels[index], 0
            for piece, length in zip(pieces, lengths, strict=True):
                codes = channel.codes[piece]
                row[first : first + length] = codes if channel.levels is None else channel.levels[codes]
                first += length
        shape = values.shape[1:] if isinstance(samples, slice) else np.shape(samples)
        return values.reshape((*chosen.shape[:1], *shape))

    def __imul__(self, factors: NDArray[np.float64]) -> Self:
        for channel, factor in zip(self.channels, factors.ravel(), strict=True):
            channel.values[:] *= factor
        return self

    def locate(self, samples: Any) -> list[Any]:
        """Return where these samples are stored, as slices of moderate length or one array of indices."""
        firsts, stops = np.array(self.spans).T
        ends = np.cumsum(stops - firsts)
        if isinstance(samples, slice):
            first, stop, step = samples.indices(ends[-1])
            if step == 1:
                begins, stops = np.maximum(first + stops - ends, firsts), np.minimum(stop + stops - ends, stops)
                return [
                    slice(start, min(start + _PIECE, end))
                    for begin, end in zip(begins[begins < stops], stops[begins < stops], strict=True)
                    for start in range(begin, end, _PIECE)
                ]
            samples = np.arange(first, stop, step)
        wanted = np.ravel(samples)
        wanted = np.where(wanted < 0, wanted + ends[-1], wanted)
        return [wanted + (stops - ends)[np.searchsorted(ends, wanted, side="right")]]


Signal = NDArray[np.float64] | PackedSignal
"""(channel, sample)."""


def only_rows(signal: Signal, rows: Sequence[int]) -> Signal:
    """Return some channels, without unpacking them."""
    if isinstance(signal, PackedSignal):
        return replace(signal, channels=tuple(signal.channels[row] for row in rows))
    return signal[: len(rows)] if list(rows) == list(range(len(rows))) else signal[list(rows)]


def only_spans(signal: Signal, spans: Sequence[tuple[int, int]]) -> Signal:
    """Return some ranges (first, stop) of the samples, laid end to end, without unpacking them."""
    if isinstance(signal, PackedSignal):
        pieces = [piece for first, stop in spans for piece in signal.locate(slice(first, stop))]
        return replace(signal, spans=tuple((int(piece.start), int(piece.stop)) for piece in pieces))
    parts = [signal[:, first:stop] for first, stop in spans]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def with_constant_row(signal: Signal, row: int, value: float, insert: bool = False) -> Signal:
    """Return the signal with one value throughout a row, which is new if `insert`. An array may change in place."""
    if isinstance(signal, PackedSignal):
        constant = PackedChannel.constant(value, signal.spans[-1][1])
        return replace(signal, channels=(*signal.channels[:row], constant, *signal.channels[row + (not insert) :]))
    if insert:
        return np.insert(signal, row, value, axis=0)
    signal[row] = value
    return signal
