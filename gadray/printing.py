"""Text for the terminal: sizes, and users' text with its control characters escaped."""

import math
import re


def printable(text: str) -> str:
    """Return the text with control characters spelt out, since a terminal would obey them."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], text)


def printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def disk_size(size: float) -> str:
    """Return a number of bytes in MB, or from 1 GB on in GB."""
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{math.ceil(size / 1e6)} MB"
