"""Python's garbage collector, set for a process that is gadray's own."""

import atexit
import gc


def spare_collections() -> None:
    """Collecting among the libraries' million objects takes a quarter of their import time, and a second at exit."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
