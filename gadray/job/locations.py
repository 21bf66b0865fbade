"""Paths and URLs, as a job names its cohort and its store."""

import os
import re
from pathlib import Path
from typing import Any

from gadray.errors import InputError


def is_url(location: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", location) is not None


def absolute(location: str | os.PathLike[str], base: Path) -> str:
    """Return a URL as it is, or a path made absolute from `base`."""
    text = os.fspath(location)
    if is_url(text):
        return text.rstrip("/")
    return str((base / Path(text).expanduser()).resolve())


def remote_file_system(url: str) -> Any:
    """Return the fsspec file system of an s3:// URL, without a listing cache, since other machines write too."""
    if not url.startswith("s3://"):
        raise InputError(f"{url}: only paths and s3:// URLs are supported.")
    try:
        import s3fs
    except ImportError as error:
        raise InputError(f"{url}: S3 needs gadray's cloud extra. In the checkout: pip install '.[cloud]'") from error
    return s3fs.S3FileSystem(use_listings_cache=False)
