"""Turns pydantic's validation errors into messages that name the key, the cause and the fix."""

import typing
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel, ValidationError

from gadray.errors import suggest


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
