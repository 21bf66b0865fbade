"""Zarr arrays with checksums. Reading a missing chunk is an error, where Zarr would return fill values."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from numpy.typing import NDArray
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore

from gadray.job.locations import is_url, remote_file_system
from gadray.store.atomic import damaged
from gadray.store.files import Files

_SHARD_BYTES = 64 * 2**20
_CHUNK_BYTES = 2**19


def create_array(
    files: Files,
    path: str,
    shape: tuple[int, ...],
    dtype: Any,
    dimensions: Sequence[str],
    *,
    split_second_axis: bool = False,
    compress: bool = False,
    attributes: dict[str, Any] | None = None,
) -> Any:
    """Create an array that is chunked along its first axis, in shards (files) of up to 64 MB.

    With `split_second_axis` a chunk holds one index of that axis, so that one band can be read by itself. An
    uncompressed array of numbers is to be filled with `write_file`, and any other by assigning to it.
    """
    item_bytes = 32 if dtype is str else np.dtype(dtype).itemsize
    rest = tuple(max(1, size) for size in shape[1:])
    chunk_rest = (1, *rest[1:]) if split_second_axis else rest
    rows = max(1, shape[0])
    chunks = math.ceil(rows / max(1, _CHUNK_BYTES // (item_bytes * math.prod(chunk_rest))))
    chunk_rows = math.ceil(rows / chunks)
    per_shard = min(chunks, max(1, _SHARD_BYTES // (item_bytes * chunk_rows * math.prod(rest))))
    sharded = per_shard > 1 or chunk_rest != rest
    # In memory, Zarr does not first look for an array to refuse, at the cost of a thread or a request for each name.
    documents: dict[str, Any] = {}
    array = zarr.create_array(
        MemoryStore(documents) if _is_plain(dtype, compress) else _zarr_store(files, path, read_only=False),
        shape=shape,
        dtype=dtype,
        chunks=(chunk_rows, *chunk_rest),
        shards=(chunk_rows * per_shard, *rest) if sharded else None,
        compressors=[ZstdCodec(level=1), Crc32cCodec()] if compress else [Crc32cCodec()],
        fill_value=np.nan if np.dtype(dtype).kind == "f" else None,
        chunk_key_encoding={"name": "default", "separator": "."},  # No folder per axis: inodes are rationed.
        dimension_names=dimensions,
        attributes=attributes,
        config={"write_empty_chunks": True},  # So that a missing chunk always means damage.
    )
    for name, content in documents.items():
        _write_pieces(files, f"{path}/{name}", [content.to_bytes()])
    return array


def _is_plain(dtype: Any, compress: bool) -> bool:
    return not compress and np.dtype(dtype).kind in "fiu"


def write_array(files: Files, path: str, values: NDArray[Any], dimensions: Sequence[str], **options: Any) -> None:
    dtype = str if values.dtype.kind in "OUT" else values.dtype.newbyteorder("=")
    array = create_array(files, path, values.shape, dtype, dimensions, **options)
    if not values.size:
        return
    if not _is_plain(dtype, options.get("compress", False)):
        array[...] = values
        return
    for first in range(0, len(values), rows_per_file(array)):
        write_file(files, path, array, first, values[first : first + rows_per_file(array)])


def rows_per_file(array: Any) -> int:
    return int((array.shards or array.chunks)[0])


def write_file(files: Files, path: str, array: Any, first: int, values: NDArray[Any]) -> None:
    """Write all the rows of one file of an uncompressed array of numbers from `create_array`, starting at `first`.

    This encodes the chunks as the Zarr specification says, in one pass. Zarr's own writer copies a shard several
    times, which took a quarter of the prepare stage.
    """
    name = f"{path}/c.{first // rows_per_file(array)}" + ".0" * (values.ndim - 1)
    _write_pieces(files, name, _encoded(array, values))


def _write_pieces(files: Files, name: str, pieces: Iterable[bytes]) -> None:
    if is_url(files.url):
        files.write(name, b"".join(pieces))
        return
    file = Path(files.locate(name))
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("wb") as handle:  # Its unit is not published yet, and is synced before.
        handle.writelines(pieces)


def _encoded(array: Any, values: NDArray[Any]) -> Iterator[bytes]:
    """Yield each chunk with its checksum and then, for a shard, the index of offsets and sizes with its own."""
    chunk_shape, dtype = array.chunks, array.dtype.newbyteorder("<")
    grid = [whole // size for whole, size in zip(array.shards or chunk_shape, chunk_shape, strict=True)]
    index, offset = np.full((*grid, 2), 2**64 - 1, "<u8"), 0  # That value marks a chunk beyond the array's end.
    for place in itertools.product(range(-(-len(values) // chunk_shape[0])), *map(range, grid[1:])):
        chunk = values[tuple(slice(n * size, (n + 1) * size) for n, size in zip(place, chunk_shape, strict=True))]
        if len(chunk) < chunk_shape[0]:
            chunk = np.concatenate([chunk, np.full((chunk_shape[0] - len(chunk), *chunk.shape[1:]), array.fill_value)])
        content = np.ascontiguousarray(chunk, dtype).tobytes()
        yield from _with_checksum(content)
        index[place] = offset, len(content) + 4
        offset += len(content) + 4
    if array.shards:
        yield from _with_checksum(index.tobytes())


def _with_checksum(content: bytes) -> tuple[bytes, bytes]:
    return content, google_crc32c.value(content).to_bytes(4, "little")


class StoredArray:
    """A read-only array in the store. It opens on first use, and can be sent to another process before that."""

    def __init__(self, files: Files, path: str) -> None:
        self._files, self._path = files, path

    @property
    def attributes(self) -> dict[str, Any]:
        return dict(self._array.attrs)

    def __getitem__(self, selection: Any) -> NDArray[Any]:
        array = self._array
        try:
            return np.asarray(array.oindex[selection])
        except (FileNotFoundError, ValueError, RuntimeError) as error:
            raise damaged(self._files, self._path, f"cannot be read ({error})") from error

    @cached_property
    def _array(self) -> Any:
        try:
            store = _NoMissingChunks(_zarr_store(self._files, self._path, read_only=True))
            return zarr.open_array(store, mode="r", zarr_format=3)
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
            raise damaged(self._files, self._path, "is missing or has no valid zarr.json") from error


class _NoMissingChunks(WrapperStore[Any]):
    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await self._store.get(key, prototype, byte_range)
        if key.startswith("c.") and (content is None or len(content) == 0):
            raise FileNotFoundError(f"chunk {key} is missing or cut short")
        return content


def _zarr_store(files: Files, path: str, read_only: bool) -> Any:
    if is_url(files.url):
        # Zarr's own S3 client would never close its session, and complain of that when Python exits.
        remote = AsyncFileSystemWrapper(remote_file_system(files.url), asynchronous=True)
        return FsspecStore(remote, read_only=read_only, path=files.locate(path).removeprefix("s3://"))
    return LocalStore(files.locate(path), read_only=read_only)
