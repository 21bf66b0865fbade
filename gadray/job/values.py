"""The kinds of value that a job file holds."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def _as_text(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, int | float) else value


def _rising(band: tuple[float, float]) -> tuple[float, float]:
    if band[0] >= band[1]:
        raise ValueError("must be [low, high], with low under high")
    return band


def _distinct(values: list[Any]) -> list[Any]:
    for index, value in enumerate(values):
        if value in values[:index]:
            raise ValueError(f"lists {value} twice. Remove one")
    return values


listed = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
"""Lets `seconds: 10` stand for `seconds: [10]`."""
distinct = AfterValidator(_distinct)

Number = Annotated[float, BeforeValidator(_no_truth_value)]
Count = Annotated[int, BeforeValidator(_no_truth_value)]
Positive = Annotated[Number, Field(gt=0)]
Label = Annotated[str, BeforeValidator(_as_text)]
"""A name. A class called 1 or a session called 2 arrives from YAML as a number."""
Scalar = str | int | float | bool
Band = Annotated[tuple[Positive, Positive], AfterValidator(_rising)]
