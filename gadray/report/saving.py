"""Writing the report's files, with an error that names the path when it cannot be done."""

import os
from pathlib import Path

from gadray.errors import InputError


def write_file(path: str | os.PathLike[str], content: bytes) -> None:
    """Write the file, and the folders that lead to it."""
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_bytes(content)
    except OSError as error:
        raise InputError(
            f"{error.filename or path}: cannot be written ({error.strerror}). Choose another path."
        ) from error
