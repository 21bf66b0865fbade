"""Settings of the whole process: its environment variables and its garbage collector."""

import atexit
import gc
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager


def assign(variables: Mapping[str, str | None]) -> None:
    """None removes a variable."""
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
    """Collecting among the libraries' million objects takes a quarter of their import time, and a second at exit."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
