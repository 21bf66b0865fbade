"""What the names above a table's columns say: electrode, reference and unit, or time, counter or marker."""

import re
from collections.abc import Sequence

from gadray.io.caps import socket_channels
from gadray.io.electrodes import electrode, split_label

_VOLTAGE = r"(?:[unm\u00b5\u03bc\ufffd]|\u00c2\u00b5|micro|milli|nano)?v(?:olts?)?"
_UNIT = re.compile(rf"\s*[(\[]([^()\[\]]*)[)\]]$|(?:\s+in\s+|[\s,_/.-]+)({_VOLTAGE})\.?$", re.IGNORECASE)
_RAW = re.compile(r"^(?:raw|chan(?:nel)?|ch)[\s._:-]+(?=[a-z])|[\s._-]+(?:raw|eeg)$", re.IGNORECASE)
_TIME = re.compile(
    r"\b(?:times?|(?:date|unix)time|(?:time)?stamps?|ts|clock|elapsed|zeit|temps|tiempo)\b"
    r"|^(?:t|t m?s|t secs?|m?s|m?secs?|(?:milli)?seconds?)$"
)
_NOT_A_CLOCK = re.compile(r"\b(?:reaction|response|rt|marker|event|delta|diff)\b")
_TIME_UNITS_S = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|millis\w*": 1e-3,
    r"[u\u00b5\u03bc]s|usecs?|micros\w*": 1e-6,
    r"ns|nanos\w*": 1e-9,
    r"mins?|minutes?": 60.0,
}
_COUNTER = re.compile(r"\b(?:index|idx|counter|count|samples?|row|nr|no|number|packet)\b")
_MARKER = re.compile(r"\b(?:markers?|events?|triggers?|annotations?|conditions?|labels?|elements|stim\w*|block)\b")
_ABOUT_A_MARKER = re.compile(r"\b(?:index|type|date|time|duration)\b")
_NUMBERED = re.compile(r"(\D*)(\d+)")


def label_and_unit(name: str) -> tuple[str, str]:
    """Return ('F3-Cz', 'uV') for 'F3-Cz (uV)', and ('TP9', '') for 'RAW_TP9'."""
    label, unit = name.strip(), ""
    if (match := _UNIT.search(label)) and is_voltage(match[1] or match[2] or ""):
        label, unit = label[: match.start()], (match[1] or match[2]).strip()
    bare = _RAW.sub("", label)
    return (bare if electrode(split_label(bare)[0]) else label), unit


def is_voltage(unit: str) -> bool:
    return re.fullmatch(_VOLTAGE, unit.strip(" ()[]"), re.IGNORECASE) is not None


def named_electrodes(names: Sequence[str]) -> list[str | None]:
    """Return the electrode that each name gives, or None. C1, C2, C3... and BioSemi's sockets give none."""
    labels = [label_and_unit(name)[0] for name in names]
    numbered = socket_channels(labels)
    series: dict[str, list[tuple[int, int]]] = {}
    for index, label in enumerate(labels):
        if match := _NUMBERED.fullmatch(label):
            series.setdefault(match[1].casefold(), []).append((index, int(match[2])))
    if len(series) == 1:
        indices, numbers = zip(*next(iter(series.values())), strict=True)
        if len(numbers) > 2 and numbers[0] <= 1 and numbers == tuple(range(numbers[0], numbers[0] + len(numbers))):
            numbered |= set(indices)
    return [None if index in numbered else electrode(split_label(label)[0]) for index, label in enumerate(labels)]


def is_time(name: str) -> bool:
    return bool(_TIME.search(_words(name))) and not _NOT_A_CLOCK.search(_words(name))


def time_unit_s(name: str) -> float | None:
    """Return the seconds in the unit that a time column's name gives, as in 'Time (ms)', or None."""
    return next((unit for word, unit in _TIME_UNITS_S.items() if re.search(rf"\b(?:{word})\b", _words(name))), None)


def is_counter(name: str) -> bool:
    return bool(_COUNTER.search(_words(name)))


def is_marker(name: str) -> bool:
    return bool(_MARKER.search(_words(name))) and not _ABOUT_A_MARKER.search(_words(name))


def _words(name: str) -> str:
    """Return 'time stamp ms' for 'TimeStamp_ms'."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
