"""A job file in the making: its settings with the reason for each, and their text."""

import copy
import json
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

from gadray.errors import InputError
from gadray.job.loading import validate
from gadray.job.locations import absolute
from gadray.job.overrides import assign, follow_lengths, parse_override
from gadray.job.schema import Job
from gadray.job.text import parse_yaml

_WIDTH = 116
_SECTION = re.compile(r"^(?:#.*\n)*(\w+):.*\n(?:[ -].*\n)*", re.M)


@dataclass
class Draft:
    """The settings that were chosen for a cohort. Those of --set take precedence over them."""

    overrides: Sequence[str]
    settings: dict[tuple[str, ...], Any] = field(default_factory=dict)
    comments: dict[tuple[str, ...], str] = field(default_factory=dict)
    """Why a key has its value, and what else it could be."""
    guesses: dict[str, str] = field(default_factory=dict)
    """By key, the choices that the cohort does not settle, which the user should confirm."""

    def set(self, key: str, value: Any, comment: str = "", guess: bool = False) -> None:
        if self.is_overridden(key):
            return
        path = tuple(key.split("."))
        self.settings[path] = value
        # A section's values are written on one line each, so a deeper key's reason goes above that line.
        self.comments[path[:2]] = f"{self.comments.get(path[:2], '')} {comment}".strip() if path[2:] else comment
        if guess:
            self.guesses[key] = f"{key}: {_flow(value)}. {comment}"

    def unset(self, key: str) -> None:
        self.settings.pop(tuple(key.split(".")), None)
        self.guesses.pop(key, None)

    def without(self, section: str) -> Draft:
        """Return a draft that shares this one's settings, but not what --set says of a section."""
        return replace(self, overrides=[each for each in self.overrides if parse_override(each)[0][0] != section])

    def is_overridden(self, key: str) -> bool:
        section, *names = key.split(".")
        given = Draft(self.overrides).content({}, only=section).get(section)
        for name in names[:-1]:
            given = given.get(name) if isinstance(given, dict) else None
        return isinstance(given, dict) and (not names or names[-1] in given)

    def content(self, base: dict[str, Any], only: str | None = None) -> dict[str, Any]:
        """Return `base` with the settings and then --set applied, or with those of one section."""
        content = copy.deepcopy(base)
        chosen = [(list(path), value) for path, value in self.settings.items()]
        for keys, value in (*chosen, *map(parse_override, self.overrides)):
            if only is None or keys[0] == only:
                # A whole section in --set adds to what was chosen, so that `data={...}` keeps the path.
                merges = len(keys) == 1 and keys[0] != "bands" and isinstance(value, dict)
                if keys == ["data", "matrix"] and isinstance(value, dict):
                    value = (content.get("data", {}).get("matrix") or {}) | value
                assign(content, keys, (content.get(keys[0]) or {}) | value if merges else value)
                if keys == ["windows", "seconds"]:
                    follow_lengths(content)
        return content

    def job(self, base: dict[str, Any]) -> Job:
        """Return the job of these settings on top of `base`."""
        content = self.content(base)
        content["data"] = content["data"] | {"path": absolute(str(content["data"]["path"]), Path.cwd())}
        return validate(Job, content, "gadray init")

    def data_only(self, **data: Any) -> Job:
        """Return a job without a target that any readable recording passes, to see what the cohort holds."""
        content = self.content({}, only="data")["data"] | data
        lenient = {"preprocess": {"band": [1, 4]}, "bands": {"delta": [1, 4]}, "windows": {"seconds": [1]}}
        return Draft(()).job({"data": content, **lenient, **self.content({}, only="within")})


def recipe_content(template: str) -> dict[str, Any]:
    """Return a recipe's settings without its example cohort and target."""
    content: dict[str, Any] = parse_yaml(template, "the recipe")
    content["data"] = {key: value for key, value in content["data"].items() if key not in ("simulate", "channels")}
    content["target"] = {key: value for key, value in content["target"].items() if key == "decision"}
    return content


def job_text(draft: Draft, template: str, header: Iterable[str]) -> str:
    """Return the job file. A section of the recipe that is left as it is keeps its comments."""
    original, content = parse_yaml(template, "the recipe"), draft.content(recipe_content(template))
    texts = {match[1]: match[0] for match in _SECTION.finditer(template[template.index("\nname:") + 1 :])}
    parts = ["".join(_comment(line) for line in header)]
    for name, value in content.items():
        before = original.get(name)
        if value == before:
            parts.append(texts[name])
        elif not isinstance(value, dict):
            parts.append(_line(draft, (name,), value))
        elif (
            isinstance(before, dict)
            and before.items() <= value.items()
            and re.search(rf"^{name}:\n", texts[name], re.M)
        ):
            parts.append(texts[name] + "".join(_line(draft, (name, k), v) for k, v in value.items() if k not in before))
        else:
            lines = "".join(_line(draft, (name, key), own) for key, own in value.items())
            parts.append(_comment(draft.comments.get((name,), ""), optional=True) + f"{name}:\n{lines}")
    text = "\n".join(parts)
    if parse_yaml(text, "the job") != content:
        raise InputError("gadray init: a setting cannot be written as YAML. Leave it out of --set, and add it by hand.")
    return text


def _line(draft: Draft, path: tuple[str, ...], value: Any) -> str:
    indent = "  " * (len(path) - 1)
    return (
        _comment(draft.comments.get(path, ""), indent, optional=True) + f"{indent}{_flow(path[-1])}: {_flow(value)}\n"
    )


def _flow(value: Any) -> str:
    """Return a value as one line of YAML. Text is quoted unless it reads back as itself."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_flow(key)}: {_flow(own)}" for key, own in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_flow, value)) + "]"
    if not isinstance(value, str):
        return json.dumps(value)
    if re.fullmatch(r"[\w./][\w./-]*", value) and parse_yaml(value, "") == value:
        return value
    return yaml.safe_dump(value, default_style='"', allow_unicode=True, width=2**20).strip()


def _comment(text: str, indent: str = "", optional: bool = False) -> str:
    """Return text as comment lines. Only printable characters are kept, so no name can end the comment."""
    if not text:
        return "" if optional else "#\n"
    shown = "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)
    hanging = " " * (len(shown) - len(shown.lstrip(" -")))
    lines = textwrap.wrap(
        shown, _WIDTH - len(indent), subsequent_indent=hanging, break_on_hyphens=False, break_long_words=False
    )
    return "".join(f"{indent}# {line}\n" for line in lines)
