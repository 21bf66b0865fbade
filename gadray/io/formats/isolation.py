"""Parsing in a child process. SciPy's MATLAB reader is C, and a damaged file can crash it."""

import contextlib
import faulthandler
import os
import pickle
import resource
import signal
import warnings
from collections.abc import Callable
from typing import IO, Any, NoReturn, TypeVar

import psutil

from gadray.errors import RecordingError

_Parsed = TypeVar("_Parsed")

_CLAIMS_TOO_MUCH = "it claims more data than a file of its size can hold. Copy or save it again."


def isolated(parse: Callable[[], _Parsed], most_bytes: int) -> _Parsed:
    """What `parse` returns or raises. A crash, or a need for over `most_bytes`, is a RecordingError."""
    receiving, sending = os.pipe()
    # A fork takes milliseconds, where a new interpreter would take most of a second for every file. Python
    # warns that other threads' locks stay held in the child, which takes none of them.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if child == 0:
        os.close(receiving)
        _answer(parse, most_bytes, os.fdopen(sending, "wb"))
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
        """References into an HDF5 file, left by MATLAB objects that we never use, arrive as None."""
        return (type(None), ()) if type(value).__module__.startswith("h5py") else NotImplemented


def _answer(parse: Callable[[], Any], most_bytes: int, pipe: IO[bytes]) -> NoReturn:
    try:
        faulthandler.disable()
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # A core dump would hold the patient's data.
        limited = _limit_memory(most_bytes)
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
    """False if the system has a lower limit of its own, or allows none."""
    limit = psutil.Process().memory_info().vms + more_bytes
    current, ceiling = resource.getrlimit(resource.RLIMIT_AS)
    if current != resource.RLIM_INFINITY and current < limit:
        return False
    try:
        resource.setrlimit(resource.RLIMIT_AS, (limit, ceiling))
    except (OSError, ValueError):
        return False
    return True
