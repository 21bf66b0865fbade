"""Connecting this process to a Ray cluster, and finding that cluster's token."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from gadray.errors import InputError
from gadray.launch import environment, ray_internals
from gadray.process_settings import assign, changed

TOKEN_FIX = "Put the cluster's token in RAY_AUTH_TOKEN, or name its file in RAY_AUTH_TOKEN_PATH."


def is_connected() -> bool:
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


@contextmanager
def connected(address: str, variables: Mapping[str, str | None], **options: Any) -> Iterator[None]:
    """Connect to Ray for the block, then restore this process's settings.

    `variables` are in force while connected, and `options` go to `ray.init`.
    """
    import ray

    with ExitStack() as undo:
        undo.callback(ray_internals.reload_token)
        undo.enter_context(changed({**environment.DRIVER, **variables}))
        undo.callback(assign, {"PYTHONBREAKPOINT": os.environ.get("PYTHONBREAKPOINT")})  # Ray sets it.
        ray_internals.reload_token()
        undo.enter_context(ray_internals.driver_overrides())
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


def find_token() -> str | None:
    """Return the token of a cluster that somebody else started. It is looked for where Ray looks, in Ray's order."""
    if token := os.environ.get("RAY_AUTH_TOKEN", "").strip():
        return _checked(token, "RAY_AUTH_TOKEN")
    named = os.environ.get("RAY_AUTH_TOKEN_PATH")
    file = Path(named) if named else Path.home() / ".ray" / "auth_token"
    try:
        return _checked(file.read_text(errors="replace").strip(), str(file)) or None
    except OSError as error:
        if named:
            raise InputError(f"{file}: RAY_AUTH_TOKEN_PATH cannot be read ({error.strerror}). {TOKEN_FIX}") from error
        return None


def _checked(token: str, source: str) -> str:
    # The HTTP library's own complaint would quote the token.
    if not (token.isascii() and token.isprintable()):
        raise InputError(f"{source}: does not hold a token, which is one line of plain text. {TOKEN_FIX}")
    return token
