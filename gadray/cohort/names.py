"""Compares names as people mean them, and lists them in messages."""

import re
import unicodedata
from collections.abc import Iterable

from gadray.printing import printable

# Zero-width and direction marks, which come along when text is pasted.
_INVISIBLE = dict.fromkeys([0xAD, *range(0x200B, 0x2010), *range(0x202A, 0x202F), 0x2060, 0xFEFF])


def tidy(text: str) -> str:
    """The text in one Unicode form, without stray spaces or invisible marks."""
    return " ".join(unicodedata.normalize("NFC", text.translate(_INVISIBLE)).split())


def fold(text: str) -> str:
    """Equal for spellings that differ only in case, spacing or the width of their characters."""
    return tidy(unicodedata.normalize("NFKC", text).casefold())


def subject_key(name: str) -> str:
    """Equal for the ids of one subject: in any case, with or without `sub-`."""
    return fold(name).removeprefix("sub-") or fold(name)


def unpadded(name: str) -> tuple[str, ...]:
    """Equal for S01, S1 and S_1, which may or may not be one subject."""
    return tuple(run.lstrip("0") or "0" for run in re.findall(r"\d+|[^\W\d_]+", subject_key(name)))


def natural(text: str) -> tuple[list[tuple[int, str]], str]:
    """A sort key that puts S2 before S10."""
    parts = re.split(r"0*([0-9]+)", fold(text))
    return [(len(part) if index % 2 else 0, part) for index, part in enumerate(parts)], text


def some(names: Iterable[object], most: int = 5) -> str:
    """The first few names, and how many more there are."""
    texts = [printable(str(name)) for name in names]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")
