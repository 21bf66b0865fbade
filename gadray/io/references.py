"""What a recording's electrodes were measured against, and whether that is one of the job's electrodes."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from gadray.io.electrodes import electrode, positions
from gadray.io.formats.contents import printable
from gadray.io.recording import Stretch

UNSPECIFIED = "REF"
"""The reference of labels such as 'Fp1-Ref': the amplifier's own, wherever it was placed."""

_CUSTOMARY = ("Cz", "FCz", "CPz", "Fz", "Pz", "AFz", "Fpz", "A1", "A2", "M1", "M2", "TP9", "TP10")
_KINDS = {
    "average": re.compile(r"\b(?:average\w*|averef|av[egr]?|c?ar)\b(?! (?:of )?(?:both |the )?(?:mast|ear|[am]1))"),
    "linked ears": re.compile(r"\b(?:le|lm|ler|lear|aa|linked|mastoids|ears|earlobes)\b|^\W*[am]1\W*[am]?2\b"),
    "CMS": re.compile(r"\bcms\b"),
    "M1": re.compile(r"\bleft mastoid"),
    "M2": re.compile(r"\bright mastoid"),
    "A1": re.compile(r"\bleft ear"),
    "A2": re.compile(r"\bright ear"),
    "nose": re.compile(r"\bnose"),
}
_AMPLIFIER = re.compile(r"ref(?:erence)?\d?|com|org|gnd|g[12]", re.IGNORECASE)
_ZERO_UV = 1.0  # Integer formats round a zero to their nearest step.
_SECONDS_JUDGED = 60
_NEIGHBOURS = 4
_MIN_CORRELATION = 0.1
_MAX_NEIGHBOUR_CORRELATION = 0.65
_MAX_NEIGHBOUR_EXCESS = 0.1


def named_reference(in_labels: Iterable[str], in_header: str) -> str:
    """Return one spelling of the reference that the chosen channels' labels or the header name, or ''."""
    stated = _described(in_header)
    labelled = sorted({_in_label(text) for text in in_labels if text})
    # Re-referencing to the average leaves the labels as they were.
    if stated == "average" or (stated and labelled in ([], [UNSPECIFIED])):
        return stated
    return ", ".join(labelled)


def find_zero_reference(
    signal_uv: NDArray[np.float64], names: Sequence[str], stretches: Sequence[Stretch], rate_hz: float, named: str
) -> str | None:
    """Return the electrode whose row is zeros because it is the reference, or None.

    A dead electrode is stored as zeros too. So unless the file names it, it must be the only one at a
    customary reference site, and the other signals must look as if they were measured against it.
    """
    first = stretches[0].first
    zeros = [
        name
        for name, row in zip(names, signal_uv, strict=True)
        if abs(row[first]) < _ZERO_UV and all((row[each.first : each.stop] == row[first]).all() for each in stretches)
    ]
    if named in zeros:
        return named
    sites = [name for name in zeros if name in _CUSTOMARY]
    if named not in ("", UNSPECIFIED) or len(sites) != 1:
        return None
    return sites[0] if _measured_against(sites[0], signal_uv, names, stretches, rate_hz) else None


def _measured_against(
    site: str, signal_uv: NDArray[np.float64], names: Sequence[str], stretches: Sequence[Stretch], rate_hz: float
) -> bool:
    """Return whether the channels correlate as they would if the site were their reference.

    Subtracting a reference puts its signal into every channel, but takes from its neighbours what they have in
    common. Against any other reference, the neighbours of a site are more alike than distant electrodes.
    """
    length = round(rate_hz)
    firsts = [first for each in stretches for first in range(each.first, each.stop - length + 1, length)]
    if not firsts:
        return False
    firsts = firsts[:: -(-len(firsts) // _SECONDS_JUDGED)]
    seconds = np.stack([signal_uv[:, first : first + length] for first in firsts], axis=1)
    seconds = seconds - seconds.mean(axis=-1, keepdims=True)
    spread = seconds.std(axis=-1, keepdims=True)
    places = positions([site, *names])
    rows = [row for row, name in enumerate(names) if name != site and name in places and np.nanmedian(spread[row]) > 0]
    rows.sort(key=lambda row: float(np.linalg.norm(places[names[row]] - places[site])))

    def correlation(among: list[int]) -> float:
        # The mean of n standardised channels whose mean correlation is r has the variance r + (1 - r) / n.
        variance = np.nanmedian((seconds[among] / spread[among]).mean(axis=0).var(axis=-1))
        return float(len(among) * variance - 1) / (len(among) - 1)

    if len(rows) < 2 or not correlation(rows) > _MIN_CORRELATION:
        return False
    if len(rows) < _NEIGHBOURS + 2:
        return correlation(rows) < _MAX_NEIGHBOUR_CORRELATION
    near, far = correlation(rows[:_NEIGHBOURS]), correlation(rows[_NEIGHBOURS:])
    return near < min(_MAX_NEIGHBOUR_CORRELATION, far + _MAX_NEIGHBOUR_EXCESS)


def _in_label(text: str) -> str:
    return UNSPECIFIED if _AMPLIFIER.fullmatch(text) else _described(text) or printable(text.upper())


def _described(text: str) -> str:
    """Return the reference that free text describes, or '' if that is unclear. Its own words are never kept."""
    lower = text.strip().lower()
    if kind := next((name for name, pattern in _KINDS.items() if pattern.search(lower)), None):
        return kind
    sites = {electrode(word) or "" for word in re.findall(r"[a-z0-9]+", lower.replace("vertex", "cz"))} - {""}
    if sites in ({"A1", "A2"}, {"M1", "M2"}, {"TP9", "TP10"}):
        return "linked ears"
    beside = re.search(r"between|near|next|behind|anterior|posterior|\d ?[cm]m", lower)
    return sites.pop() if len(sites) == 1 and not beside else ""
