"""Connects this process to a Ray cluster, and afterwards puts it back as it was."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from gadray.launch import environment
from gadray.process_settings import assign, changed


def is_connected() -> bool:
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


@contextmanager
def connected(address: str, variables: Mapping[str, str | None], **options: Any) -> Iterator[None]:
    """`variables` are in force while connected, and `options` go to ray.init."""
    import ray
    from ray._private import ray_constants, worker

    with ExitStack() as undo:
        undo.callback(reload_token)
        undo.enter_context(changed({**environment.DRIVER, **variables}))
        undo.callback(assign, {"PYTHONBREAKPOINT": os.environ.get("PYTHONBREAKPOINT")})  # Ray sets it.
        reload_token()
        # Ray reads these two when it is imported, which the caller's script may have done long ago. The first
        # replaces 127.0.0.1 with the LAN address. The second, under `uv run`, copies the working directory,
        # recordings and all, into the cluster.
        for constant in ("ENABLE_RAY_CLUSTER", "RAY_ENABLE_UV_RUN_RUNTIME_ENV"):
            undo.callback(setattr, ray_constants, constant, getattr(ray_constants, constant))
            setattr(ray_constants, constant, False)
        # Whatever log_to_driver says, Ray reports a lost worker on standard output, among the data.
        undo.callback(setattr, worker, "_worker_logs_enabled", worker._worker_logs_enabled)
        worker._worker_logs_enabled = False
        for logger in map(logging.getLogger, ("ray", "ray.data", "ray.tune")):
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        undo.callback(ray.shutdown)
        on_terminate = signal.getsignal(signal.SIGTERM)
        try:
            ray.init(address, logging_level=logging.CRITICAL, log_to_driver=False, **options)
        finally:
            # Ray's own handler prints a C++ stack trace.
            if on_terminate is not None and threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGTERM, on_terminate)
        yield


def reload_token() -> None:
    """Makes Ray read its authentication variables again: it keeps the first values that it saw."""
    from ray._raylet import AuthenticationTokenLoader, Config  # type: ignore[attr-defined]

    Config.initialize("")
    AuthenticationTokenLoader.instance().reset_cache()
