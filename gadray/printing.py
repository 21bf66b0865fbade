"""Numbers, lists and users' text as messages, tables and the report print them."""

import math
import re
from collections.abc import Iterable
from typing import Any


def printable(text: str) -> str:
    """Return the text with control characters spelt out, since a terminal would obey them."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], text)


def printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def disk_size(size: float) -> str:
    """Return a number of bytes in MB, or from 1 GB on in GB."""
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{math.ceil(size / 1e6)} MB"


_FEATURE_NAMES = {
    "pli": "PLI",
    "wpli": "wPLI",
    "plv": "PLV",
    "cross_spectrum": "cross-spectrum",
    "lempel_ziv": "Lempel-Ziv complexity",
}


def listed(items: Iterable[Any]) -> str:
    """Return the items as "a, b and c"."""
    *first, last = [str(item) for item in items] or [""]
    return f"{', '.join(first)} and {last}" if first else last


def first_few(names: Iterable[object], most: int = 5, *, semicolons: bool = False) -> str:
    """Return the first names, such as "a, b and 3 more". Names that may hold commas need `semicolons`."""
    texts = [printable(str(name)) for name in names]
    between, before_rest = ("; ", "; and") if semicolons else (", ", " and")
    return between.join(texts[:most]) + (f"{before_rest} {len(texts) - most:,} more" if len(texts) > most else "")


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def feature_name(feature: str) -> str:
    """Return a feature's name for readers. A view's options may follow it in brackets."""
    name, bracket, options = feature.partition(" (")
    return _FEATURE_NAMES.get(name, name.replace("_", " ")) + bracket + options


def importance_name(method: str) -> str:
    return {"shap": "SHAP", "grad_ram": "Grad-RAM", "grad_cam": "Grad-CAM"}.get(method, method.replace("_", " "))


def cohort_label(cohort: str, scheme: str = "kfold") -> str:
    """Return the name of a test on an external cohort, or on the main cohort, whose name is empty."""
    return f"{cohort} (external)" if cohort else "holdout" if scheme == "holdout" else "cross-validation"


def hertz(edges: tuple[float, float]) -> str:
    return f"{edges[0]:g}-{edges[1]:g} Hz"


def decimals(values: Iterable[float], fewest: int = 2) -> int:
    """Return how many decimals to print, so that the largest value has at least two significant digits."""
    scale = max((abs(value) for value in values if math.isfinite(value)), default=0)
    return max(fewest, 1 - math.floor(math.log10(scale))) if scale > 1e-12 else fewest


def number(value: float, digits: int = 2) -> str:
    return f"{value:z.{digits}f}" if math.isfinite(value) else "n/a"


def with_interval(row: Any, digits: int = 2, column: str = "mean", label: str = "") -> str:
    """Return "0.89 (0.81 to 0.96)" for a row with `ci_low` and `ci_high`. The label opens the brackets."""
    value, low, high = (number(row[name], digits) for name in (column, "ci_low", "ci_high"))
    return value if "n/a" in (value, low, high) else f"{value} ({label}{low} to {high})"


def p_value(p: float) -> str:
    return "< 0.001" if p < 0.001 else number(p, 3 if p < 0.1 else 2)


def p_equals(p: float) -> str:
    """Return "p = 0.03" or "p < 0.001", for a sentence."""
    return f"p = {p_value(p)}".replace("= <", "<")


def duration(seconds: float) -> str:
    """Return a time in the unit that suits it, to about two digits."""
    for unit, size, below in (("s", 1, 100), ("min", 60, 100), ("h", 3600, 48), ("days", 86_400, math.inf)):
        if seconds / size < below:
            return f"{two_digits(seconds / size)} {unit}"
    raise ValueError(f"{seconds} is not a time")


def two_digits(value: float) -> str:
    return f"{value:,.{decimals([max(value, 1e-3)], fewest=0)}f}"
