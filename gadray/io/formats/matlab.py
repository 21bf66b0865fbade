"""MATLAB files of any version, which hold EEGLAB's recordings and many bare matrices.

They are parsed in a child process, since SciPy's reader is C code that a damaged file can crash.
"""

import contextlib
import faulthandler
import math
import os
import pickle
import resource
import signal
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NoReturn, TypeVar

import h5py
import numpy as np
import psutil
import pymatreader
from numpy.typing import NDArray

from gadray.errors import RecordingError
from gadray.io.formats.contents import check_loadable

_ITEM_BYTES = {"double": 8, "single": 4} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_LARGE = 256

_Parsed = TypeVar("_Parsed")

_CLAIMS_TOO_MUCH = "it claims more data than a file of its size can hold. Copy or save it again."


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
    """Return the file's variables, with structures as dictionaries and without axes of length 1."""
    return _guarded(path, lambda: _variables(path))


def _guarded(path: str, parse: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    size = Path(path).stat().st_size
    check_loadable(size)
    # Compression packs at most about 1,000 bytes into one, and parsing makes a few copies.
    return isolated(parse, max_bytes=10**9 + 4000 * size)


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
    """Refuse a version 7.3 file (HDF5) that links to other files, or claims more data than the limit."""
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


def isolated(parse: Callable[[], _Parsed], max_bytes: int) -> _Parsed:
    """Call `parse` in a child process. A crash, or a need for over `max_bytes`, is a RecordingError."""
    receiving, sending = os.pipe()
    # A fork takes milliseconds, where a new interpreter would take most of a second for every file. Python
    # warns that other threads' locks stay held in the child, which takes none of them.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if child == 0:
        os.close(receiving)
        _answer(parse, max_bytes, os.fdopen(sending, "wb"))
    os.close(sending)
    answer = None
    try:
        with os.fdopen(receiving, "rb") as pipe, contextlib.suppress(EOFError, pickle.UnpicklingError):
            answer = pickle.load(pipe)
    finally:
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if answer is None and status == -signal.SIGKILL:
        raise MemoryError("The process that read a MATLAB file was killed, probably for lack of memory.")
    if answer is None:
        raise RecordingError("it is damaged: it crashes the MATLAB reader. Copy or save it again.")
    if isinstance(answer, Exception):
        raise answer
    return answer[0]


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Replace references into an HDF5 file, left by MATLAB objects that gadray never uses, by None."""
        return (type(None), ()) if type(value).__module__.startswith("h5py") else NotImplemented


def _answer(parse: Callable[[], Any], max_bytes: int, pipe: IO[bytes]) -> NoReturn:
    """Run in the child: send the result of `parse`, or its error, through the pipe and exit."""
    try:
        faulthandler.disable()
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # A core dump would hold the patient's data.
        limited = _limit_memory(max_bytes)
        answer: tuple[Any] | Exception
        try:
            with warnings.catch_warnings(action="ignore"):
                answer = (parse(),)
        except Exception as error:
            answer = RecordingError(_CLAIMS_TOO_MUCH) if limited and isinstance(error, MemoryError) else error
        with pipe:
            _Pickler(pipe, protocol=5).dump(answer)
    finally:
        os._exit(0)


def _limit_memory(more_bytes: int) -> bool:
    """Limit this process's address space. Return False if the system has a lower limit, or allows none."""
    limit = psutil.Process().memory_info().vms + more_bytes
    current, ceiling = resource.getrlimit(resource.RLIMIT_AS)
    if current != resource.RLIM_INFINITY and current < limit:
        return False
    try:
        resource.setrlimit(resource.RLIMIT_AS, (limit, ceiling))
    except (OSError, ValueError):
        return False
    return True
