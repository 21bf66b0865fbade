"""The model file: a ZIP archive of one JSON manifest and the model's own files. Nothing in it is code."""

import json
import uuid
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, NonNegativeInt, ValidationError

from gadray.errors import InputError
from gadray.job.schema import Job

FORMAT_VERSION = 1
MAX_BYTES = 8 * 2**30
_MANIFEST = "manifest.json"
_FOLDER = "model/"


class Manifest(BaseModel):
    gadray_model_format: int = FORMAT_VERSION
    job: Job
    """The settings from file to features, with the one model and window length. It names no path or subject."""
    params: dict[str, Any]
    columns: list[NonNegativeInt] | None
    """The features that selection kept."""
    classes: list[str]
    calibration: list[float]
    """For classes, Platt's slope and offsets. For a continuous target, the absolute out-of-fold errors."""
    subjects: int
    """How many subjects the calibration rests on."""
    typical_windows: float
    """The median number of windows in a training recording."""
    cautions: list[str]
    """What every prediction should be read with, such as that the training data was simulated."""
    run: str
    algorithms: dict[str, int | str]
    packages: dict[str, str]


@dataclass(frozen=True)
class ModelFile:
    manifest: Manifest
    files: dict[str, bytes]


def check_destination(path: Path) -> None:
    """Raise InputError unless `path` is new or holds an earlier model file, which may be replaced."""
    if not path.parent.is_dir():
        raise InputError(f"{path}: its folder does not exist. Make it, or choose another path.")
    if path.exists():
        try:
            with zipfile.ZipFile(path) as archive:
                json.loads(archive.read(_MANIFEST))["gadray_model_format"]
        except (OSError, zipfile.BadZipFile, KeyError, TypeError, ValueError):
            raise InputError(
                f"{path}: exists and is no model file, so it was left as it is. Choose another name."
            ) from None


def write_model_file(path: Path, content: ModelFile) -> None:
    staged = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with zipfile.ZipFile(staged, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(_MANIFEST, content.manifest.model_dump_json(indent=1))
            for name, data in content.files.items():
                archive.writestr(_FOLDER + name, data)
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
            manifest = json.loads(archive.read(_MANIFEST))
            version = manifest["gadray_model_format"]
            if version != FORMAT_VERSION:
                raise InputError(
                    f"{path}: has model format {version}, and this gadray reads format {FORMAT_VERSION}. "
                    "Upgrade gadray."
                )
            names = [name for name in archive.namelist() if name.startswith(_FOLDER)]
            files = {name.removeprefix(_FOLDER): archive.read(name) for name in names}
        return ModelFile(Manifest.model_validate(manifest), files)
    except ValidationError as error:
        raise damaged(path, "its manifest is not valid") from error
    except (
        OSError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
        KeyError,
        TypeError,
        ValueError,
        RuntimeError,
    ) as error:
        raise damaged(path, error) from error


def damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path}: is damaged or is no gadray model file ({cause}). Copy or export it again.")
