"""Rules for the types and ranges of hyperparameters, so that a mistake is reported before any fit."""

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Rule:
    """The values that one parameter accepts. `first | second` accepts those of either."""

    wanted: str
    accepts: Callable[[Any], bool]

    def __or__(self, other: Rule) -> Rule:
        return Rule(f"{self.wanted}, or {other.wanted}", lambda value: self.accepts(value) or other.accepts(value))


def integer(low: int, high: int | None = None) -> Rule:
    """Return the rule for an integer from `low` to `high` inclusive, by default up to the largest in 32 bits."""
    top = 2**31 - 1 if high is None else high
    return Rule(
        f"a whole number from {low}" + ("" if high is None else f" to {high}"),
        lambda value: _is_number(value) and isinstance(value, int) and low <= value <= top,
    )


def number(low: float, high: float = math.inf) -> Rule:
    """Return the rule for a finite number from `low` to `high` inclusive."""
    return Rule(
        f"a number from {low:g}" + ("" if high == math.inf else f" to {high:g}"),
        lambda value: _is_number(value) and low <= value <= high,
    )


def one_of(*choices: Any) -> Rule:
    names = ["null" if choice is None else str(choice) for choice in choices]
    return Rule(
        names[0] if len(names) == 1 else f"one of {', '.join(names)}",
        lambda value: any(type(value) is type(choice) and value == choice for choice in choices),
    )


POSITIVE = Rule("a number above 0", lambda value: _is_number(value) and value > 0)
FRACTION = Rule("a number above 0 and at most 1", lambda value: _is_number(value) and 0 < value <= 1)
BELOW_ONE = Rule("a number from 0 and under 1", lambda value: _is_number(value) and 0 <= value < 1)
FLAG = Rule("true or false", lambda value: isinstance(value, bool))


def check_parameters(params: Mapping[str, Any], rules: Mapping[str, Rule]) -> None:
    """Raise ValueError for the first parameter that breaks its rule."""
    for name, rule in rules.items():
        if not rule.accepts(params[name]):
            raise ValueError(f"{name} must be {rule.wanted}, not {params[name]!r}")


def _is_number(value: Any) -> bool:
    # YAML reads `yes` as True, which Python would count as 1.
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= sys.float_info.max
