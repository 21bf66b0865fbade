"""Applies --set key.path=value to the content of a job file."""

from typing import Any

from gadray.errors import InputError
from gadray.job.text import parse_yaml


def parse_override(text: str) -> tuple[list[str], Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write it as key.path=value, such as --set search.trials=10.")
    return key.strip().split("."), parse_yaml(value, f"--set {key}")


def assign(content: Any, keys: list[str], value: Any) -> None:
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
