"""Settings of the whole process: its environment variables, its thread pools and its garbage collector."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache
from typing import Any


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


def limited_threads(threads: int, user_api: str | None = None) -> AbstractContextManager[Any]:
    """Return `threadpoolctl.threadpool_limits`, without its search for the pools, which outlasts a small fit."""
    return _thread_pools(len(sys.modules)).limit(limits=threads, user_api=user_api)


@lru_cache(maxsize=1)
def _thread_pools(modules_imported: int) -> Any:
    """Search again after every import, since that may have loaded another pool."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def tune_garbage_collector() -> None:
    """Collect garbage less often, and not at exit. That saves a quarter of the libraries' import time."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
