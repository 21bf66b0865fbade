"""Finds the companion files of one recording that is given by its path, outside any cohort."""

import os
from pathlib import Path

from gadray.cohort.discovery import bids
from gadray.cohort.discovery.folder import explain_read_errors, list_along
from gadray.cohort.discovery.sidecars import find_sidecars
from gadray.errors import RecordingError
from gadray.io.formats import companions
from gadray.io.sources import Source
from gadray.job.locations import is_url


def single_source(location: str) -> Source:
    """Return the recording with its companion files, and the sidecars that it would have in its cohort."""
    if not is_url(location):
        if not Path(location).exists():
            raise RecordingError("there is no such file. Check the path.")
        location = str(Path(location).absolute())
    with explain_read_errors(location):
        parts = companions(location)
    path = location if is_url(location) else os.path.normpath(location)
    file = bids.below_root(path) or path.rpartition("/")[2]
    folder = list_along(path.removesuffix(f"/{file}") or "/", file)
    return Source(location, (*parts, *map(folder.locate, find_sidecars(folder, [file]).get(file, ()))))
