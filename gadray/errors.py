"""The errors that users see. Each message names the file, the cause and the fix."""

import difflib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class GadrayError(Exception):
    """Base of every error that is shown as one message, without a traceback."""

    exit_status = 1


class InputError(GadrayError):
    """The job or its input is wrong."""

    exit_status = 2


class RecordingError(InputError):
    """One recording cannot be used. A run skips it and keeps the message as the reason."""


class RunError(GadrayError):
    """The run failed."""


class StoreError(GadrayError):
    """The store is damaged or cannot be written."""


@contextmanager
def in_file(name: object) -> Iterator[None]:
    """Puts this name before an InputError that names no file of its own."""
    try:
        yield
    except InputError as error:
        if os.sep in str(error).partition(": ")[0]:
            raise
        raise InputError(f"{name}: {error}") from error


def suggest(name: str, valid: Iterable[str]) -> str:
    """The sentence that follows an unknown name: the nearest valid one, and all of them."""
    names = list(valid)
    folded = {known.casefold(): known for known in names}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
    hint = f"Did you mean '{folded[nearest[0]]}'? " if nearest else ""
    return f"{hint}Choose from: {', '.join(names)}." if names else "There are none to choose from."
