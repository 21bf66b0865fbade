"""Decodes a text table. An encoding is inferred only when exactly one fits."""

import json
import re

from gadray.errors import InputError

_WESTERN_SIGNS = "\xa0°±µ²³½§©®€£«»\u2013\u2014\u2018\u2019\u201c\u201d\u201e…\xb4"


def decode(content: bytes, name: str, encoding: str | None) -> tuple[str, str | None]:
    """Return the text, and a note if its encoding was inferred. A byte-order mark overrides `encoding`."""
    unicode_form = json.detect_encoding(content)  # UTF-8, -16 or -32, with or without a byte-order mark.
    chosen = unicode_form if unicode_form != "utf-8" or encoding is None else encoding
    try:
        return content.decode(chosen), None
    except LookupError:
        raise InputError(
            f"data.encoding: '{encoding}' is no text encoding. Use a name such as utf-8, cp1252 or gbk."
        ) from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
    if chosen == "utf-8" and encoding is None:
        readings = {"Windows-1252": _as_western(content), "GBK": _as_chinese(content)}
        plausible = [(code_page, text) for code_page, text in readings.items() if text is not None]
        if len(plausible) == 1:
            code_page, text = plausible[0]
            return (
                text,
                f"{name} is not UTF-8 and was read as {code_page}. If that is wrong, set data.encoding.",
            )
    raise InputError(
        f"{name}, line {line}: is not {chosen.upper()} text, and its encoding cannot be told. "
        "Save it as UTF-8, or set data.encoding, such as cp1252, gbk or cp1251."
    )


def _as_western(content: bytes) -> str | None:
    """Return the text as Windows-1252, or None if that is implausible.

    Accented letters come singly or in pairs inside words. Other scripts decoded this way give long runs of them.
    """
    try:
        text = content.decode("cp1252")
    except UnicodeDecodeError:
        return None
    if re.search("[ÂÃ][\xa1-\xbf]", text):  # Some of its lines are UTF-8.
        return None
    for run in re.finditer(r"[^\x00-\x7f]{2,}", text):
        neighbours = text[max(run.start() - 1, 0) : run.start()] + text[run.end() : run.end() + 1]
        letters = [character for character in run[0] if character not in _WESTERN_SIGNS]
        in_word = any(map(str.isalpha, neighbours)) and all(map(str.isalpha, letters))
        if letters and not (in_word and len(letters) <= 3):
            return None
    return text


def _as_chinese(content: bytes) -> str | None:
    """Return the text as GBK, or None if that is implausible.

    Chinese text is mostly the common characters of GB 2312. Other text decoded this way gives rare ones.
    """
    try:
        text = content.decode("gb18030")
    except UnicodeDecodeError:
        return None
    codes = [character.encode("gb18030") for character in re.findall(r"[^\x00-\x7f]", text)]
    common = sum(code[1] >= 0xA1 and (0xB0 <= code[0] <= 0xD7 or code[0] in (0xA1, 0xA3)) for code in codes)
    return text if common >= 0.7 * len(codes) else None
