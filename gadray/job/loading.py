"""From a job file and the command line's flags to a validated job."""

import os
import typing
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from gadray.errors import InputError, suggest
from gadray.job.lengths import follow_lengths
from gadray.job.locations import absolute
from gadray.job.quick import shrink
from gadray.job.schema import Job
from gadray.job.text import dump_yaml, parse_yaml, read_yaml

Settings = TypeVar("Settings", bound=BaseModel)
Location = str | os.PathLike[str]


def load_job(
    path: Location | None,
    *,
    data: Location | None = None,
    store: Location | None = None,
    overrides: Iterable[str] = (),
    quick: bool = False,
) -> Job:
    """Paths in the file are relative to the file, and those in the arguments to the working directory."""
    content: dict[str, Any] = {}
    if path is not None:
        content = {"name": Path(path).stem} | read_yaml(path)
        _anchor_paths(content, Path(path).absolute().parent)
    changes = [_parse_override(text) for text in overrides]
    if data is not None:
        changes.append((["data", "path"], os.fspath(data)))
    if store is not None:
        changes.append((["store"], os.fspath(store)))
    for keys, value in changes:
        _assign(content, keys, value)
        if keys == ["data", "path"]:
            content["data"].pop("simulate", None)
        elif keys == ["windows", "seconds"]:
            follow_lengths(content)
    content.setdefault("store", Job.model_fields["store"].default)
    _anchor_paths(content, Path.cwd())
    job = validate(Job, content, "--set" if path is None else str(path))
    return shrink(job) if quick or job.quick else job


def with_reading_overrides(job: Job, overrides: Iterable[str]) -> Job:
    """Changes how files are read, for recordings from another device, and refuses any other change."""
    content = job.model_dump(mode="json")
    for keys, value in map(_parse_override, overrides):
        if keys[:2] not in (["data", "rename"], ["data", "scale"], ["data", "matrix"]):
            raise InputError(
                f"--set {'.'.join(keys)}: a model needs the settings it was trained with. "
                "Only data.rename, data.scale and data.matrix can change."
            )
        _assign(content, keys, value)
    return validate(Job, content, "--set")


def freeze(job: Job) -> str:
    """The job with every default written out. It loads to the same job from anywhere."""
    return dump_yaml(job.model_dump(mode="json"))


def validate(model: type[Settings], content: Mapping[str, Any], source: str) -> Settings:
    try:
        return model.model_validate(content)
    except ValidationError as error:
        problems = dict(_explain(model, problem) for problem in error.errors())
        lines = [f"{key}: {text}" if key else text for key, text in problems.items()]
        raise InputError(f"{source}: " + "\n  ".join(lines[:10])) from None


def _anchor_paths(content: dict[str, Any], base: Path) -> None:
    for section, key in ((content, "store"), (content.get("data"), "path")):
        if isinstance(section, dict) and type(section.get(key)) in (str, int):
            section[key] = absolute(str(section[key]), base)


def _parse_override(text: str) -> tuple[list[str], Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write it as key.path=value, such as --set search.trials=10.")
    return key.strip().split("."), parse_yaml(value, f"--set {key}")


def _assign(content: Any, keys: list[str], value: Any) -> None:
    for depth, name in enumerate(keys):
        key: Any = name
        if isinstance(content, list):
            if not name.isdecimal() or int(name) >= len(content):
                raise InputError(
                    f"--set {'.'.join(keys)}: {'.'.join(keys[:depth])} is a list of {len(content)}. "
                    "Name an item by its position, from 0, or set the whole list."
                )
            key = int(name)
        if depth == len(keys) - 1:
            content[key] = value
            return
        child = content[key] if isinstance(content, list) else content.get(key)
        if child is None:
            child = {}
        elif isinstance(child, str) and isinstance(key, int) and keys[depth - 1] in ("models", "features"):
            child = {keys[depth - 1].removesuffix("s"): child}
        elif not isinstance(child, dict | list):
            raise InputError(f"--set {'.'.join(keys)}: {name} is a single value. Set it as a whole.")
        # A copy, because a YAML alias may share the original with other entries.
        content[key] = content = child.copy()


def _explain(model: type[BaseModel], problem: Any) -> tuple[str, str]:
    """The key that a pydantic error is about, and the cause with its fix."""
    location = [part for part in problem["loc"] if not _is_union_branch(part)]
    key = ".".join(map(str, location))
    if problem["type"] == "extra_forbidden":
        return key, f"unknown key. {suggest(str(location[-1]), _keys_at(model, location[:-1]))}"
    if problem["type"] == "missing":
        return key, "is missing. Add it."
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "value_error":
        return key, message if message.endswith((".", "?")) else f"{message}."
    if problem["type"] == "model_type":
        message = "Input should be a set of keys and values"
    return key, f"{message.replace('Input should', 'must')}, not {str(problem['input'])[:60]!r}."


def _is_union_branch(part: str | int) -> bool:
    return isinstance(part, str) and ("[" in part or part in ("bool", "str", "float"))


def _keys_at(model: type[BaseModel], location: list[Any]) -> list[str]:
    for part in location:
        if part in model.model_fields:
            model = next(_models_in(model.model_fields[part].annotation), model)
    return list(model.model_fields)


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)
