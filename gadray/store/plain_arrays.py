"""Uncompressed Zarr arrays of numbers, encoded as the Zarr specification says but without the library.

Zarr's own writer copies a shard several times, and takes milliseconds to create or open any array. The prepare
stage writes seven for each recording.
"""

import itertools
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from gadray.store.files import Files

CHUNK_NAMES: Any = {"name": "default", "configuration": {"separator": "."}}
"""No folder per axis: inodes are rationed."""
_CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
_CHECKSUM_BYTES = 4


@dataclass(frozen=True)
class PlainArray:
    """An array's layout. Each file is one shard, or without shards one chunk, and holds whole rows."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]
    shards: tuple[int, ...] | None

    @property
    def rows_per_file(self) -> int:
        return (self.shards or self.chunks)[0]

    def write_metadata(self, files: Files, path: str, dimensions: Sequence[str], attributes: dict[str, Any]) -> None:
        inside_shards = {
            "chunk_shape": self.chunks,
            "codecs": _CODECS,
            "index_codecs": _CODECS,
            "index_location": "end",
        }
        document = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.shards or self.chunks}},
            "chunk_key_encoding": CHUNK_NAMES,
            "fill_value": "NaN" if self.dtype.kind == "f" else 0,
            "codecs": [{"name": "sharding_indexed", "configuration": inside_shards}] if self.shards else _CODECS,
            "attributes": attributes,
            "dimension_names": list(dimensions),
            "storage_transformers": [],
        }
        files.write_unpublished(f"{path}/zarr.json", [json.dumps(document).encode()])

    def write_rows(self, files: Files, path: str, first: int, values: NDArray[Any]) -> None:
        """Write all the rows of the file that starts at the row `first`."""
        files.write_unpublished(_file(path, first // self.rows_per_file, values.ndim), self._encoded(values))

    def _encoded(self, values: NDArray[Any]) -> Iterator[bytes]:
        """Yield each chunk with its checksum and then, for a shard, the index of offsets and sizes with its own."""
        rows, fill = self.chunks[0], np.nan if self.dtype.kind == "f" else 0
        grid = [whole // size for whole, size in zip(self.shards or self.chunks, self.chunks, strict=True)]
        index, offset = np.full((*grid, 2), 2**64 - 1, "<u8"), 0  # That value marks a chunk beyond the array's end.
        for place in itertools.product(range(-(-len(values) // rows)), *map(range, grid[1:])):
            chunk = values[tuple(slice(n * size, (n + 1) * size) for n, size in zip(place, self.chunks, strict=True))]
            if len(chunk) < rows:
                chunk = np.concatenate([chunk, np.full((rows - len(chunk), *chunk.shape[1:]), fill, self.dtype)])
            content = np.ascontiguousarray(chunk, self.dtype.newbyteorder("<")).tobytes()
            yield from (content, _checksum(content))
            index[place] = offset, len(content) + _CHECKSUM_BYTES
            offset += len(content) + _CHECKSUM_BYTES
        if self.shards:
            yield from (index.tobytes(), _checksum(index.tobytes()))


def read_single_chunk(files: Files, path: str) -> tuple[NDArray[Any], dict[str, Any]] | None:
    """Return the values and attributes of an intact plain array of one chunk, and None for any other."""
    try:
        document = json.loads(files.read(f"{path}/zarr.json") or "")
        shape, dtype = document["shape"], np.dtype(document["data_type"])
        if document["codecs"] != _CODECS or document["chunk_grid"]["configuration"]["chunk_shape"] != shape:
            return None
        stored = files.read(_file(path, 0, len(shape))) or b""
        content = stored[:-_CHECKSUM_BYTES]
        if _checksum(content) != stored[-_CHECKSUM_BYTES:]:
            return None
        return np.frombuffer(content, dtype.newbyteorder("<")).astype(dtype).reshape(shape), document["attributes"]
    except ValueError, KeyError, TypeError:
        return None


def _file(path: str, number: int, dimensions: int) -> str:
    return f"{path}/c.{number}" + ".0" * (dimensions - 1)


def _checksum(content: bytes) -> bytes:
    return google_crc32c.value(content).to_bytes(_CHECKSUM_BYTES, "little")
