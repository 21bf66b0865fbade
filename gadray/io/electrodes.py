"""Electrode names: their standard spelling, their region and their place on the head."""

import functools
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    from mne.channels import DigMontage
    from numpy.typing import NDArray

TEN_FIVE = "colin27_1005"
"""MNE's montage of the 10-5 system."""

# The rows of the 10-5 system. A row between two regions goes with the letter that it starts with, except
# that every row through the temporal line is temporal, and PO is occipital.
_ROWS = {
    "frontal": ("N", "NFp", "Fp", "AFp", "AF", "AFF", "F", "FFC", "FFT", "FC"),
    "central": ("FCC", "C", "CCP", "CP"),
    "parietal": ("CPP", "P", "PPO"),
    "occipital": ("PO", "POO", "O", "OI", "I"),
    "temporal": ("FT", "FTT", "T", "TTP", "TP", "TPP"),
}
_REGION_OF_ROW = {row: name for name, rows in _ROWS.items() for row in rows}
_SPELLING = {row.lower(): row for row in _REGION_OF_ROW}
_SCALP = re.compile(rf"({'|'.join(_SPELLING)})(z|(?:10|[1-9])h?)")
_OLD_NAMES = {"t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8"}
_EARS = ("A1", "A2", "M1", "M2")

_PREFIX = re.compile(r"(?:eeg|pol)[\s:._-]*(?=\w)", re.IGNORECASE)
_PARTS = re.compile(r"([^\W_]+)[\s.]*(?:[-:/_(\[\s\u2013\u2212]\s*(.+?)[)\]]?)?", re.DOTALL)
_REFERENCE = re.compile(
    r"ref(?:erence)?\d?|le|re|lm|le?ar|car|cms|com|gnd|g[12]|aa|av[egr]?|average|org"
    r"|\(?[am][12](?:[-+/_&]?[am]?[12])?\)?(?:/2)?",
    re.IGNORECASE,
)


@functools.lru_cache(maxsize=4096)
def electrode(text: str) -> str | None:
    """Return the standard spelling of a bare electrode name, or None for any other text."""
    name = text.lower()
    if name in _OLD_NAMES:
        return _OLD_NAMES[name]
    if match := _SCALP.fullmatch(name):
        return _SPELLING[match[1]] + match[2]
    return name.upper() if name.upper() in _EARS else None


@functools.lru_cache(maxsize=4096)
def split_label(label: str) -> tuple[str, str]:
    """Return the name and the reference in a label: 'EEG T3-LE' gives ('T3', 'LE'). The reference may be ''."""
    text = _without_prefix(label.strip("\0 \t\r\n'\"").rstrip(". "))
    match = _PARTS.fullmatch(text)
    if match is None:
        return text, ""
    return (match[1], _without_prefix(match[2])) if match[2] else _run_together(match[1])


def is_off_scalp(reference: str) -> bool:
    """Return whether a label's reference is absent, an ear or an average, so that the channel is referential."""
    return not reference or _REFERENCE.fullmatch(reference) is not None


def standard_name(label: str) -> str:
    """Return the 10-5 name: 'T7' for 't3', 'T7..' or 'EEG T3-LE'. Any other label is only trimmed."""
    name, reference = split_label(label)
    return (electrode(name) if is_off_scalp(reference) else None) or label.strip()


def region(name: str) -> str:
    """Return an electrode's scalp region: frontal, central, parietal, occipital, temporal or other."""
    match = _SCALP.fullmatch(standard_name(name).lower())
    if match is None:
        return "other"
    row = _SPELLING[match[1]]
    # P7 and P8 are the old T5 and T6, over the back of the temporal lobe.
    if row == "P" and match[2].removesuffix("h") in ("7", "8", "9", "10"):
        return "temporal"
    return _REGION_OF_ROW[row]


def positions(names: Iterable[str]) -> dict[str, NDArray[np.float64]]:
    """Return the head coordinates in metres (x right, y front, z up) of the names that are 10-5 electrodes."""
    known = _head_positions()
    return {name: known[standard_name(name)].copy() for name in names if standard_name(name) in known}


def standard_montage(name: str = TEN_FIVE) -> DigMontage:
    """Return one of MNE's montages in head coordinates. The default is the one that `positions` uses."""
    import mne

    if name == TEN_FIVE and name not in mne.channels.get_builtin_montages():
        name = "standard_1005"  # The same positions, in older releases of MNE.
    montage = mne.channels.make_standard_montage(name)
    montage.apply_trans(mne.channels.compute_native_head_t(montage, verbose="error"), verbose="error")
    return montage


def _run_together(text: str) -> tuple[str, str]:
    """Split a label such as C3M2 or Fp1F7, which has no separator, into name and reference."""
    for cut in range(2, min(len(text), 8)):
        name, reference = text[:cut], text[cut:]
        if electrode(name) and (electrode(reference) or is_off_scalp(reference)):
            return name, reference
    return text, ""


def _without_prefix(text: str) -> str:
    match = _PREFIX.match(text)
    return text[match.end() :] if match else text


@functools.cache
def _head_positions() -> dict[str, NDArray[np.float64]]:
    return dict(standard_montage().get_positions()["ch_pos"])
