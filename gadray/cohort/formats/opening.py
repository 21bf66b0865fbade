"""Chooses the reader for a file."""

import contextlib
from collections.abc import Iterator

from gadray.cohort.formats.edf import open_edf
from gadray.cohort.formats.opened import OpenFile
from gadray.job.schema import Matrix


@contextlib.contextmanager
def open_file(path: str, matrix: Matrix | None) -> Iterator[OpenFile]:
    yield open_edf(path)
