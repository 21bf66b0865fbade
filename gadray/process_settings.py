"""Settings of the whole process: its environment variables and its garbage collector."""

import atexit
import gc
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager


def assign(variables: Mapping[str, str | None]) -> None:
    """Set environment variables. None removes one."""
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@contextmanager
def changed(variables: Mapping[str, str | None]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    assign(variables)
    try:
        yield
    finally:
        assign(before)


def tune_garbage_collector() -> None:
    """Collect garbage less often, and not at exit. That saves a quarter of the libraries' import time."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
