"""The memory that a worker needs to prepare a recording, and the limit on a cohort's size."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from gadray.cohort.loading import load_header
from gadray.errors import InputError, RecordingError
from gadray.features.bands import LONG_CLEAN_VALUES
from gadray.io.packed import LONG_VALUES
from gadray.io.reader import Header
from gadray.io.sources import Source
from gadray.job.locations import is_url
from gadray.job.schema import Job
from gadray.printing import disk_size

if TYPE_CHECKING:
    from gadray.pipeline.plan.run_plan import Plan

MAX_SUBJECTS = 100_000

_LIBRARIES_BYTES = 380e6
_ICLABEL_BYTES = 500e6  # It loads torch.
_PACKED_BYTES = {".edf": 2, ".bdf": 5}  # For each sample. Other formats may hold floats, which stay doubles.
_SHARD_BYTES = 64 * 2**20


def check_subject_count(count: int) -> None:
    if count > MAX_SUBJECTS:
        raise InputError(
            f"The cohort has {count:,} subjects, over the limit of {MAX_SUBJECTS:,}. Keep fewer, as with data.where."
        )


def worker_bytes(job: Job, source: Source, header: Header) -> int:
    """Return about the most memory that a worker holds while it prepares this recording."""
    channels = len(job.data.channels)
    raw, clean = (channels * header.seconds * rate_hz for rate_hz in (header.rate_hz, job.preprocess.rate))
    if source.path is None or raw <= LONG_VALUES:
        # The raw signal, and its resampled and filtered copies, are doubles. The simulator holds its sources too.
        cleaning = (10 if source.path else 30) * raw + (24 if job.preprocess.artifacts == "none" else 36) * clean
    else:
        packed = _PACKED_BYTES.get(Path(source.path).suffix.lower(), 8) * raw
        cleaning = packed + 4 * clean + (16 * raw + 16 * clean) / channels
    # In single precision: the clean signal and, unless it is long, each band with its Hilbert transform.
    bands = 0 if clean > LONG_CLEAN_VALUES else 2 * len(job.bands)
    features = 4 * clean * (1 + bands) + 3 * min(_SHARD_BYTES, 4 * clean * len(job.band_edges))
    return round(_LIBRARIES_BYTES + _ICLABEL_BYTES * (job.preprocess.artifacts == "iclabel") + max(cleaning, features))


def largest_first(job: Job, sources: Iterable[Source]) -> Iterator[tuple[Source, int]]:
    """Yield the recordings by falling size, with `worker_bytes`. A header is read only when its turn comes.

    Those on S3, whose headers are not fetched, and those that cannot be read are left out.
    """
    for source in sorted((each for each in sources if not is_url(each.path or "")), key=_size, reverse=True):
        with contextlib.suppress(RecordingError):
            yield source, worker_bytes(job, source, load_header(source, job.data))


def describe_memory(plan: Plan) -> str:
    """Return the plan's line on memory."""
    most = 0
    for own in (plan, *plan.external.values()):
        sources = [entry.source for entry in own.cohort.usable if entry.source]
        most = max(most, next((need for _, need in largest_first(own.job, sources)), 0))
    if not most:
        return "depends on the recordings' length"
    return f"about {disk_size(round(most, -7))} for each worker, to prepare the largest recording"


def _size(source: Source) -> float:
    if source.simulated is not None:
        return source.simulated["seconds"]
    try:
        return sum(Path(path).stat().st_size for path in (source.path or "", *source.companions))
    except OSError:
        return 0
