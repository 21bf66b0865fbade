"""MATLAB files of any version, which hold EEGLAB's recordings and many bare matrices."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pymatreader
from numpy.typing import NDArray

from gadray.errors import RecordingError
from gadray.io.formats.isolation import isolated
from gadray.io.formats.limits import check_loadable

_ITEM_BYTES = {"double": 8, "single": 4} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_LARGE = 256


@dataclass(frozen=True)
class _Unloaded:
    """A large array of numbers that is still in its file. np.asarray loads it."""

    path: str
    name: str
    shape: tuple[int, ...]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        values = _guarded(self.path, lambda: pymatreader.read_mat(self.path, variable_names=[self.name]))
        return np.asarray(values[self.name], dtype)


def read_variables(path: str) -> dict[str, Any]:
    """The file's variables, with structures as dictionaries and without axes of length 1."""
    return _guarded(path, lambda: _variables(path))


def _guarded(path: str, parse: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    size = Path(path).stat().st_size
    check_loadable(size)
    # Compression packs at most about 1,000 bytes into one, and parsing makes a few copies.
    return isolated(parse, most_bytes=10**9 + 4000 * size)


def _variables(path: str) -> dict[str, Any]:
    if h5py.is_hdf5(path):
        _check_hdf5(path)
    listed = pymatreader.whosmat(path)
    check_loadable(sum(math.prod(shape) * _ITEM_BYTES.get(kind, 0) for _, shape, kind in listed))
    large = {
        name: _Unloaded(path, name, tuple(length for length in shape if length != 1))
        for name, shape, kind in listed
        if kind in _ITEM_BYTES and math.prod(shape) > _LARGE
    }
    small = [name for name, _, _ in listed if name not in large]
    loaded = pymatreader.read_mat(path, variable_names=small) if small else {}
    return {name: value for name, value in (loaded | large).items() if not name.startswith("__")}


def _check_hdf5(path: str) -> None:
    """Version 7.3 is HDF5, which can point into other files, and can claim any size in a few bytes."""
    with h5py.File(path, "r") as file:
        links: list[Any] = []
        file.visititems_links(lambda _, link: links.append(link))
        items: list[Any] = []
        file.visititems(lambda _, item: items.append(item))
        datasets = [item for item in items if isinstance(item, h5py.Dataset)]
        if any(isinstance(link, h5py.ExternalLink) for link in links) or any(
            dataset.external or dataset.is_virtual for dataset in datasets
        ):
            raise RecordingError("it takes its data from other files. Save it again from MATLAB.")
        check_loadable(sum(math.prod(dataset.shape or ()) * dataset.dtype.itemsize for dataset in datasets))
