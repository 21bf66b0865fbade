"""From a job file and the command line's flags to a validated job."""

import copy
import functools
import itertools
import json
import operator
import os
import typing
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Any

from pydantic import BaseModel, ValidationError

from gadray.errors import InputError, suggest
from gadray.job.locations import absolute
from gadray.job.overrides import assign, follow_lengths, parse_override
from gadray.job.quick import shrink
from gadray.job.schema import Job
from gadray.job.text import dump_yaml, read_yaml
from gadray.printing import listed

Location = str | os.PathLike[str]


def load_job(
    path: Location | Mapping[str, Any] | None,
    *,
    data: Location | None = None,
    store: Location | None = None,
    overrides: Iterable[str] = (),
    quick: bool = False,
) -> Job:
    """Read and validate a job file or a dictionary of its keys, with the command line's changes applied.

    Paths in the file are relative to the file, and those in the arguments to the working directory.
    """
    content: dict[str, Any] = {}
    if isinstance(path, Mapping):
        content = _plain(path)
    elif path is not None:
        content = {"name": Path(path).stem} | read_yaml(path)
        _anchor_paths(content, Path(path).absolute().parent)
    changes = [parse_override(text) for text in overrides]
    if data is not None:
        changes.append((["data", "path"], os.fspath(data)))
    if store is not None:
        changes.append((["store"], os.fspath(store)))
    for keys, value in changes:
        varied = _varied(content)
        if keys[0] == "vary" and keys[1:]:
            varied[".".join(keys[1:])] = value
        else:
            varied.pop(".".join(keys), None)  # A value that is set is no longer varied.
            _change(content, keys, value)
    content.setdefault("store", Job.model_fields["store"].default)
    _anchor_paths(content, Path.cwd())
    for key, values in _varied(content).items():  # The job itself stands for its first variant.
        if isinstance(values, list) and values and key.partition(".")[0] != "vary":
            _change(content, key.split("."), copy.deepcopy(values[0]))
    job = validate(Job, content, "--set" if path is None else source_name(path))
    return shrink(job) if quick or job.quick else job


@dataclass(frozen=True)
class Variant:
    """One combination of `vary`, as a job of its own."""

    job: Job
    choices: dict[str, Any]
    """Each varied key's value, as a number or a short text."""

    @property
    def name(self) -> str:
        return f"the variant with {listed(f'{key} {value}' for key, value in self.choices.items())}"


def variants(job: Job) -> list[Variant]:
    """Return every combination of the job's `vary`, with the last key changing fastest. Refuse an invalid one."""
    found: list[Variant] = []
    labelled = [zip(values, value_labels(key, values), strict=True) for key, values in job.vary.items()]
    for combination in itertools.product(*labelled) if job.vary else ():
        content = job.model_dump(mode="json", exclude={"vary"})
        variant = Variant(job, {key: label for key, (_, label) in zip(job.vary, combination, strict=True)})
        for key, (value, _) in zip(job.vary, combination, strict=True):
            _change(content, key.split("."), copy.deepcopy(value))
        target, varies_search = content.get("target"), job.vary.keys() & {"search", "search.objective"}
        if job.target and isinstance(target, dict) and target.get("task") != job.target.task and not varies_search:
            content["search"]["objective"] = None  # Classes and numbers share no metric.
        own = validate(Job, content, f"vary: {variant.name}")
        variant = replace(variant, job=shrink(own) if job.quick else own)
        if not job.quick and (same := [other for other in found if other.job == variant.job]):
            raise InputError(f"vary: {variant.name} is the same job as {same[0].name}. Remove one of the values.")
        found.append(variant)
    return found


def value_labels(key: str, values: list[Any]) -> list[Any]:
    """Return what tables call the values of a varied key: numbers as they are, and else the shortest clear text."""
    if all(type(value) in (int, float) for value in values):
        return values
    if key.rpartition(".")[2] == "path":  # A report is shared, and a whole path can name people and machines.
        names = [PurePath(str(value)).name for value in values]
        return names if len(set(names)) == len(names) else [f"{name} ({n})" for n, name in enumerate(names, start=1)]
    if all(isinstance(value, dict) for value in values):
        for inner in values[0]:
            own = [value.get(inner) for value in values]
            if len(set(map(repr, own))) == len(own) > 1:
                return value_labels(inner, own)
    return [
        value if isinstance(value, str) else json.dumps(value, ensure_ascii=False).replace('"', "") for value in values
    ]


def _change(content: dict[str, Any], keys: list[str], value: Any) -> None:
    assign(content, keys, value)
    if keys == ["data", "path"]:
        content["data"].pop("simulate", None)
    elif keys == ["windows", "seconds"]:
        follow_lengths(content)


def _varied(content: dict[str, Any]) -> dict[str, Any]:
    """Return the content's own `vary`, after joining any nested keys with dots."""

    def flat(section: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
        for key, value in section.items():
            yield from flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [(f"{prefix}{key}", value)]

    if not isinstance(content.get("vary") or {}, dict):
        return {}
    content["vary"] = varied = dict(flat(content.get("vary") or {}, ""))
    return varied


def source_name(job: Location | Mapping[str, Any]) -> str:
    """Return how error messages name a job."""
    return "The job" if isinstance(job, Mapping) else str(job)


def with_reading_overrides(job: Job, overrides: Iterable[str]) -> Job:
    """Return the job with changes to how files are read, as for another device. Refuse any other change."""
    content = job.model_dump(mode="json")
    for keys, value in map(parse_override, overrides):
        if len(keys) < 2 or keys[0] != "data" or keys[1] in ("channels", "max_seconds", "path", "simulate"):
            raise InputError(
                f"--set {'.'.join(keys)}: a model needs the settings it was trained with. "
                "Only data.rename, data.scale and data.matrix can change, and the other data keys that find and read "
                "files, such as data.blocks and data.montage."
            )
        assign(content, keys, value)
    return validate(Job, content, "--set")


def freeze(job: Job) -> str:
    """Return the job as YAML with every default written out, which loads to the same job from any folder."""
    return dump_yaml(job.model_dump(mode="json"))


def validate[Settings: BaseModel](model: type[Settings], content: Mapping[str, Any], source: str) -> Settings:
    try:
        return model.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{source}: {describe_mistakes(model, error)}") from None


def _plain(value: Any) -> Any:
    """Return a copy that holds only what YAML would give, in place of paths, tuples, ranges and NumPy's types."""
    if isinstance(value, Mapping):
        return {_plain(key): _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(inner) for inner in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _anchor_paths(content: dict[str, Any], base: Path) -> None:
    evaluation = content.get("evaluation")
    external = evaluation.get("external") if isinstance(evaluation, dict) else None
    cohorts = [content.get("data"), *(external.values() if isinstance(external, dict) else [])]
    for section, key in ((content, "store"), *((cohort, "path") for cohort in cohorts)):
        if isinstance(section, dict) and type(section.get(key)) in (str, int):
            section[key] = absolute(str(section[key]), base)
    for key, values in _varied(content).items() if "vary" in content else ():
        for position, value in enumerate(values if isinstance(values, list) and "vary" not in key else ()):
            alone: dict[str, Any] = {}
            assign(alone, key.split("."), copy.deepcopy(value))
            _anchor_paths(alone, base)
            values[position] = functools.reduce(operator.getitem, key.split("."), alone)


def describe_mistakes(model: type[BaseModel], error: ValidationError) -> str:
    """Return a line for each of the first ten keys that are wrong."""
    problems = dict(_explain(model, problem) for problem in error.errors())
    lines = [f"{key}: {text}" if key else text for key, text in problems.items()]
    return "\n  ".join(lines[:10])


def _explain(model: type[BaseModel], problem: Any) -> tuple[str, str]:
    """Return the key that a pydantic error is about, and the cause with its fix."""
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
