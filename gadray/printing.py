"""Escapes control characters in users' text before it is printed."""

import re


def printable(text: str) -> str:
    """Return the text with control characters spelt out, since a terminal would obey them."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], text)


def printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))
