"""Numbers and lists as the report writes them."""

import math
from collections.abc import Iterable
from typing import Any

_FEATURE_NAMES = {"pli": "PLI", "wpli": "wPLI", "plv": "PLV", "cross_spectrum": "cross-spectrum"}


def listed(items: Iterable[Any]) -> str:
    """Return the items as "a, b and c"."""
    *first, last = [str(item) for item in items] or [""]
    return f"{', '.join(first)} and {last}" if first else last


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def feature_name(feature: str) -> str:
    """Return a feature's name for readers. A view's options may follow it in brackets."""
    name, bracket, options = feature.partition(" (")
    return _FEATURE_NAMES.get(name, name.replace("_", " ")) + bracket + options


def cohort_label(cohort: str) -> str:
    """Return the name of a test on an external cohort, or on the main cohort, whose name is empty."""
    return f"{cohort} (external)" if cohort else "cross-validation"


def hertz(edges: tuple[float, float]) -> str:
    return f"{edges[0]:g}-{edges[1]:g} Hz"


def decimals(values: Iterable[float]) -> int:
    """Return how many decimals to print: two, or more if the largest value needs them for two significant digits."""
    scale = max((abs(value) for value in values if math.isfinite(value)), default=0)
    return max(2, 1 - math.floor(math.log10(scale))) if scale > 0 else 2


def number(value: float, digits: int = 2) -> str:
    return f"{value:z.{digits}f}" if math.isfinite(value) else "n/a"


def with_interval(row: Any, digits: int = 2, column: str = "mean") -> str:
    """Return "0.89 (0.81 to 0.96)" for a row with `ci_low` and `ci_high`."""
    value, low, high = (number(row[name], digits) for name in (column, "ci_low", "ci_high"))
    return value if "n/a" in (value, low, high) else f"{value} ({low} to {high})"


def p_value(p: float) -> str:
    return "< 0.001" if p < 0.001 else number(p, 3 if p < 0.1 else 2)
