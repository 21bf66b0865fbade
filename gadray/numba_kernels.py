"""Compiles a Numba kernel when its module is imported, through the cache on disk where there can be one."""

import pickle
from collections.abc import Callable
from typing import Any

import numba


def array(dtype: Any, dimensions: int, *, written: bool = False) -> Any:
    """Return the Numba type of a C-contiguous array. Unless `written`, it accepts Ray's read-only arrays too."""
    return numba.types.Array(dtype, dimensions, "C", readonly=not written)


def kernel(*arguments: Any, **options: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Return a decorator that compiles a function for these argument types.

    Numba caches it in NUMBA_CACHE_DIR, else beside the source, else in the user's cache folder.
    """

    def build(function: Callable[..., None]) -> Callable[..., None]:
        signature = numba.void(*arguments)
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return numba.njit(signature, cache=True, **settings)(function)
        except RuntimeError, OSError, EOFError, pickle.UnpicklingError:
            # No folder is writable, the quota is full or the cache is damaged: only the start is slower.
            return numba.njit(signature, **settings)(function)

    return build
