"""The errors that users see. Each message names the file, the cause and the fix."""

import difflib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class GadrayError(Exception):
    """Base class of the errors that the command line shows as one message, without a traceback.

    Attributes
    ----------
    exit_status : int
        The status with which the command line ends: 2 for wrong input, and otherwise 1.

    Examples
    --------
    >>> try:
    ...     gadray.submit("diagnosis.yaml")
    ... except gadray.GadrayError as error:
    ...     print(error)
    """

    exit_status = 1


class InputError(GadrayError):
    """A job file, table, recording or argument is wrong. The message says which, and how to fix it.

    Examples
    --------
    >>> try:
    ...     gadray.submit("diagnosis.yaml", data="no_such_folder")
    ... except gadray.InputError as error:
    ...     print(error)
    """

    exit_status = 2


class RecordingError(InputError):
    """One recording cannot be used. A run skips it and keeps the message as the reason."""


class RunError(GadrayError):
    """A run failed or has not finished. Submitting its job again resumes it.

    Examples
    --------
    >>> try:
    ...     gadray.open_store("gadray.zarr").results()
    ... except gadray.RunError as error:
    ...     print(error)
    """


class StoreError(GadrayError):
    """The store is damaged, full or cannot be written.

    Examples
    --------
    >>> try:
    ...     gadray.open_store("gadray.zarr").features("pli", window=10)
    ... except gadray.StoreError as error:
    ...     print(error)
    """


@contextmanager
def in_file(name: object) -> Iterator[None]:
    """Prefix this file name to any InputError in the block that names no file of its own."""
    try:
        yield
    except InputError as error:
        if os.sep in str(error).partition(": ")[0]:
            raise
        raise InputError(f"{name}: {error}") from error


def suggest(name: str, valid: Iterable[str]) -> str:
    """Return a "Did you mean" hint for an unknown name, followed by the valid names."""
    names = list(valid)
    folded = {known.casefold(): known for known in names}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
    hint = f"Did you mean '{folded[nearest[0]]}'? " if nearest else ""
    return f"{hint}Choose from: {', '.join(names)}." if names else "There are none to choose from."
