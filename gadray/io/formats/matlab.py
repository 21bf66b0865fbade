"""MATLAB files of any version, which hold EEGLAB's recordings and many bare matrices.

They are parsed in a child process, since SciPy's reader is C code that a damaged file can crash.
"""

import atexit
import contextlib
import faulthandler
import functools
import math
import os
import pickle
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import psutil
import pymatreader
from numpy.typing import NDArray

from gadray.errors import RecordingError, RunError
from gadray.io.formats.contents import check_loadable
from gadray.io.formats.faults import explained

_ITEM_BYTES = {"double": 8, "single": 4} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_LARGE = 256

_NO_CRASH_DIALOGUE = 0x0002

_Answer = tuple[Any] | Exception

_CLAIMS_TOO_MUCH = "it claims more data than a file of its size can hold. Copy or save it again."


@dataclass(frozen=True)
class _Unloaded:
    """A large array of numbers that is still in its file. np.asarray loads it."""

    path: str
    name: str
    shape: tuple[int, ...]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        values = _guarded(self.path, functools.partial(pymatreader.read_mat, self.path, [self.name]))
        return np.asarray(values[self.name], dtype)


def read_variables(path: str) -> dict[str, Any]:
    """Return the file's variables, with structures as dictionaries and without axes of length 1."""
    return _guarded(path, functools.partial(_variables, path))


def _guarded(path: str, parse: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    size = Path(path).stat().st_size
    check_loadable(size)
    # Compression packs at most about 1,000 bytes into one, and parsing makes a few copies.
    return isolated(functools.partial(_explaining, parse), max_bytes=10**9 + 4000 * size)


def _explaining(parse: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Judge an error where it is raised, since its traceback does not leave the child."""
    try:
        return parse()
    except Exception as error:
        raise explained(error) from None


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


def isolated[Parsed](parse: Callable[[], Parsed], max_bytes: int) -> Parsed:
    """Call `parse` in a child process. A crash, or a need for over `max_bytes`, is a RecordingError."""
    answer = _forked(parse, max_bytes) if hasattr(os, "fork") else _INTERPRETER.ask(parse, max_bytes)
    if answer is None:
        raise RecordingError("it is damaged: it crashes the MATLAB reader. Copy or save it again.")
    if isinstance(answer, Exception):
        raise answer
    return answer[0]


def _forked(parse: Callable[[], Any], max_bytes: int) -> _Answer | None:
    receiving, sending = os.pipe()
    # A fork takes milliseconds, where a new interpreter would take most of a second for every file. Python
    # warns that other threads' locks stay held in the child, which takes none of them.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if child == 0:
        try:
            os.close(receiving)
            faulthandler.disable()
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
            _answer(parse, _limit_resources(max_bytes), os.fdopen(sending, "wb"))
        finally:
            os._exit(0)
    os.close(sending)
    try:
        with os.fdopen(receiving, "rb") as pipe:
            answer = _received(pipe)
    finally:
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if answer is None and status == -signal.SIGKILL:
        raise MemoryError("The process that read a MATLAB file was killed, probably for lack of memory.")
    return answer


class _Interpreter:
    """The child process where there is no fork, as on Windows. It parses one file after another until it crashes."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._child: Any = None
        atexit.register(self._end)

    def ask(self, parse: Callable[[], Any], max_bytes: int) -> _Answer | None:
        with self._lock:
            answer = None
            try:
                if self._child is None or self._child.poll() is not None:
                    self._start()
                pickle.dump((Path.cwd(), parse, max_bytes), self._child.stdin)
                self._child.stdin.flush()
                answer = _received(self._child.stdout)
            finally:
                if answer is None:
                    self._end()
            return answer

    def _start(self) -> None:
        self._end()
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as matlab; matlab._serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        if _received(self._child.stdout) is None:
            raise RunError(f"The process that reads MATLAB files does not start. Try: python -m {__name__}")

    def _end(self) -> None:
        if self._child is not None:
            with contextlib.suppress(OSError), self._child as child:
                child.kill()
            self._child = None


_INTERPRETER = _Interpreter()


def _serve() -> None:
    """Run in the child of _Interpreter: say that it is ready, then answer until the parent closes the pipe."""
    if sys.platform == "win32":
        import ctypes

        ctypes.windll.kernel32.SetErrorMode(_NO_CRASH_DIALOGUE)
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not get into the answers.
    _answer(bool, False, pipe)
    while request := _received(sys.stdin.buffer):
        folder, parse, max_bytes = request
        with contextlib.chdir(folder):
            _answer(parse, max_bytes < psutil.virtual_memory().available, pipe)


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Replace references into an HDF5 file, left by MATLAB objects that gadray never uses, by None."""
        return (type(None), ()) if type(value).__module__.startswith("h5py") else NotImplemented


def _answer(parse: Callable[[], Any], has_enough_memory: bool, pipe: IO[bytes]) -> None:
    """Send the result of `parse`, or its error, through the pipe."""
    answer: _Answer
    try:
        with warnings.catch_warnings(action="ignore"):
            answer = (parse(),)
    except Exception as error:
        answer = RecordingError(_CLAIMS_TOO_MUCH) if has_enough_memory and isinstance(error, MemoryError) else error
    _Pickler(pipe, protocol=5).dump(answer)
    pipe.flush()


def _received(pipe: IO[bytes]) -> Any:
    """Return the next message in the pipe, or None if its writer has ended."""
    try:
        return pickle.load(pipe)
    except EOFError, pickle.UnpicklingError:
        return None


def _limit_resources(more_bytes: int) -> bool:
    """Limit this process's address space. Return False if the system has a lower limit, or allows none."""
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # A core dump would hold the patient's data.
    limit = psutil.Process().memory_info().vms + more_bytes
    current, ceiling = resource.getrlimit(resource.RLIMIT_AS)
    if current != resource.RLIM_INFINITY and current < limit:
        return False
    try:
        resource.setrlimit(resource.RLIMIT_AS, (limit, ceiling))
    except OSError, ValueError:
        return False
    return True
