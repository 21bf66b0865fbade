"""The model file: a ZIP archive of a JSON manifest, the model's own files and their checksums. None is code."""

import hashlib
import json
import re
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import (
    BaseModel,
    Field,
    FiniteFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    model_validator,
)

from gadray.errors import InputError
from gadray.export.cohort_summary import CohortSummary
from gadray.job.schema import FeatureEntry, Job, ModelEntry
from gadray.keys import derive_seed
from gadray.stats.out_of_distribution import Detector

FORMAT_VERSION = 3
CHECKSUMS_SINCE = 3
MAX_BYTES = 8 * 2**30
_MANIFEST = "manifest.json"
_CHECKSUMS = "SHA256SUMS"
_FOLDER = "model/"
_ADDED_BY_PACKING = re.compile(r"/$|^__MACOSX/|(^|/)\.DS_Store$")


class Member(BaseModel):
    """One of the fitted models whose predictions are averaged. Most files have one."""

    model: str
    """The label of one of the job's models."""
    window: PositiveFloat
    params: dict[str, Any]
    columns: list[NonNegativeInt] | None
    """The features that selection kept."""
    typical_windows: float
    """The median number of windows in a training recording."""
    average: list[FiniteFloat] | None = None
    """For a model on a table of features, the mean of its training input after all steps."""


class Manifest(BaseModel):
    gadray_model_format: int = FORMAT_VERSION
    job: Job
    """The settings from file to features, with the members' models and window lengths. It names no path or subject."""
    members: list[Member] = Field(min_length=1)
    """The best one first."""
    classes: list[str]
    calibration: list[FiniteFloat]
    """For classes, Platt's slope and offsets. For a continuous target, the absolute out-of-fold errors."""
    subjects: PositiveInt
    """How many subjects the calibration rests on."""
    detector: Detector | None = None
    """The summary of the training recordings. None in format 1, and where they were too few."""
    references: list[str] = []
    """The references that the training files named."""
    covariate_ranges: dict[str, tuple[FiniteFloat, FiniteFloat]] = {}
    """The least and the greatest training value of each number that is adjusted for. Empty before format 3."""
    cohort: CohortSummary | None = None
    """For the sheets. Files from before it was added have none."""
    cautions: list[str]
    """What every prediction should be read with, such as that the training data was simulated."""
    run: str
    algorithms: dict[str, int | str]
    packages: dict[str, str]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        job, classes = self.job, len(self.classes)
        labels = [entry.label for entry in job.models]
        if job.target is None or (job.target.task == "classification") != bool(classes):
            raise ValueError("its classes do not fit its target")
        if classes == 1 or len(set(self.classes)) < classes:
            raise ValueError("its classes are not distinct")
        if classes and (len(self.calibration) != classes + 1 or self.calibration[0] < 0):
            raise ValueError("its calibration is not a slope and an offset for each class")
        if not classes and (len(self.calibration) < self.subjects or min(self.calibration) < 0):
            raise ValueError("its calibration lacks the error of a subject")
        if {member.model for member in self.members} != set(labels):
            raise ValueError("its members are not the job's models")
        if {member.window for member in self.members} != set(job.windows.seconds):
            raise ValueError("its members' windows are not the job's")
        if self.detector and len(self.detector.channels) != len(job.data.channels):
            raise ValueError("its summary of the training recordings is of other channels")
        if self.cohort and len(next(iter(self.cohort.held_out.values()))[0]) != max(classes, 1):
            raise ValueError("its held-out predictions are of other classes")
        if not set(self.covariate_ranges) <= set(job.evaluation.adjusted_columns):
            raise ValueError("it has the range of a covariate that is not adjusted for")
        return self


@dataclass(frozen=True)
class ModelFile:
    manifest: Manifest
    files: list[dict[str, bytes]]
    """Each member's files by name."""


def export_seed(job: Job) -> int:
    return derive_seed(job.seed, "export")


def used_features(job: Job) -> list[FeatureEntry]:
    """Return the features that the models of a manifest's job are given."""
    return [feature for entry in job.models for feature in entry.features or job.features]


def check_destination(path: Path) -> None:
    """Raise InputError unless `path` is new or holds an earlier model file, which may be replaced."""
    if not path.parent.is_dir():
        raise InputError(f"{path}: its folder does not exist. Make it, or choose another path.")
    if path.exists():
        try:
            with zipfile.ZipFile(path) as archive:
                json.loads(archive.read(_MANIFEST))["gadray_model_format"]
        except OSError, zipfile.BadZipFile, KeyError, TypeError, ValueError:
            raise InputError(
                f"{path}: exists and is no model file, so it was left as it is. Choose another name."
            ) from None


def write_model_file(path: Path, content: ModelFile) -> None:
    staged = path.with_name(f".{uuid.uuid4().hex}.partial")
    parts = {_MANIFEST: content.manifest.model_dump_json(indent=1).encode()}
    parts |= {f"{_FOLDER}{n}/{name}": data for n, files in enumerate(content.files) for name, data in files.items()}
    parts[_CHECKSUMS] = "".join(f"{_checksum(data)}  {name}\n" for name, data in parts.items()).encode()
    try:
        with zipfile.ZipFile(staged, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in parts.items():
                archive.writestr(name, data)
        staged.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another path.") from error
    finally:
        staged.unlink(missing_ok=True)


def read_model_file(path: Path) -> ModelFile:
    if not path.is_file():
        raise InputError(f"{path}: there is no such model file. Check the path; `gadray export` makes one.")
    try:
        with zipfile.ZipFile(path) as archive:  # It checks each member's CRC as it reads.
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"it unpacks to over {MAX_BYTES // 2**30} GB")
            # Packing a file again adds entries for its folders, and on macOS files of the Finder's.
            names = [name for name in archive.namelist() if not _ADDED_BY_PACKING.search(name)]
            parts = {name: archive.read(name) for name in names}
        if _MANIFEST not in parts:
            raise ValueError(f"it lacks {_MANIFEST}")
        fields = json.loads(parts[_MANIFEST])
        version = fields["gadray_model_format"]
        if type(version) is not int or version < 1:
            raise ValueError("it states no format")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path}: has model format {version}, and this gadray reads formats up to {FORMAT_VERSION}. "
                "Upgrade gadray."
            )
        if version >= CHECKSUMS_SINCE or _CHECKSUMS in parts:
            _verify(parts)
        manifest = Manifest.model_validate(_from_format_1(fields) if version == 1 else fields)
        return ModelFile(manifest, _files_by_member(parts, manifest))
    except ValidationError as error:
        first = error.errors()[0]
        cause = [".".join(map(str, first["loc"])), first["msg"].removeprefix("Value error, ")]
        raise damaged(path, ": ".join(filter(None, ["its manifest is not valid", *cause]))) from error
    except (
        OSError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
        AttributeError,
        KeyError,
        TypeError,
        ValueError,
        RuntimeError,
    ) as error:
        raise damaged(path, error) from error


def _checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _verify(parts: Mapping[str, bytes]) -> None:
    """Raise ValueError unless the archive holds exactly what was exported."""
    if _CHECKSUMS not in parts:
        raise ValueError(f"it lacks {_CHECKSUMS}")
    lines = (line.partition("  ") for line in parts[_CHECKSUMS].decode().splitlines())
    listed = {name: checksum for checksum, _, name in lines}
    for name in sorted({*listed, *parts} - {_CHECKSUMS}):
        if name not in parts:
            raise ValueError(f"it lacks {name!r}")
        if listed.get(name) != _checksum(parts[name]):
            raise ValueError(f"{name!r} was {'changed' if name in listed else 'added'} after the export")


def _files_by_member(parts: Mapping[str, bytes], manifest: Manifest) -> list[dict[str, bytes]]:
    count = len(manifest.members)
    folders = [_FOLDER] if manifest.gadray_model_format == 1 else [f"{_FOLDER}{n}/" for n in range(count)]
    if stray := [name for name in parts if name.startswith(_FOLDER) and not name.startswith(tuple(folders))]:
        raise ValueError(f"its manifest lists no member for {stray[0]!r}")
    return [
        {name.removeprefix(folder): data for name, data in parts.items() if name.startswith(folder)}
        for folder in folders
    ]


def _from_format_1(manifest: dict[str, Any]) -> dict[str, Any]:
    """Return the manifest with its one model as a member."""
    job = manifest["job"]
    (entry,), (window,) = job["models"], job["windows"]["seconds"]
    member = {key: manifest[key] for key in ("params", "columns", "typical_windows")}
    return manifest | {
        "job": job | {"target": job["target"] | {"decision": "most_probable"}},
        "members": [member | {"model": ModelEntry.model_validate(entry).label, "window": window}],
    }


def damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path}: is damaged or is no gadray model file ({cause}). Copy or export it again.")
