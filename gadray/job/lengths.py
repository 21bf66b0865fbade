"""Keeps the keys that name window lengths in step when --set or --quick changes windows.seconds."""

from typing import Any


def follow_lengths(content: dict[str, Any]) -> None:
    """Each such key keeps those of its lengths that are left, or else takes the nearest one."""
    lengths = _lengths(content["windows"]["seconds"])
    models = content.get("models")
    entries = [entry for entry in (models if isinstance(models, list) else [models]) if isinstance(entry, dict)]
    for section, key in [(content["windows"], "store_epochs"), *((entry, "windows") for entry in entries)]:
        if lengths and (named := _lengths(section.get(key))):
            nearest = min(lengths, key=lambda length: abs(length - named[0]))
            section[key] = [length for length in named if length in lengths] or [nearest]


def _lengths(value: Any) -> list[float]:
    """Empty for anything but numbers, which validation will report."""
    values = value if isinstance(value, list) else [value]
    return values if all(type(each) in (int, float) for each in values) else []
