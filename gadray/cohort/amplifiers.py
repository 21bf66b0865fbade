"""Notices from the headers alone that the recordings' filters or rates differ, and whether they follow the target."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from gadray.cohort.entries import Entry
from gadray.cohort.names import natural_order
from gadray.io.reader import Header
from gadray.printing import first_few

_ALPHA = 0.05
_PERMUTATIONS = 999
_Target = float | str


def amplifier_notes(entries: Sequence[Entry], headers: Mapping[str, Header], target: str | None) -> list[str]:
    """Return a note for each setting in which the recordings differ: a warning if it goes with the entries' target."""
    settings: dict[str, dict[str, str]] = defaultdict(dict)
    for entry in entries:
        for name, value in _settings(headers[entry.recording]).items():
            settings[name][entry.recording] = value
    # Settings that change together, as between two amplifiers, are one test and one note.
    together = defaultdict(list)
    for name, values in settings.items():
        if any(pattern := tuple(_first_seen(list(values.values())))):
            together[pattern].append(name)
    notes = []
    for names in together.values():
        name = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
        values = {e.recording: " / ".join(settings[own][e.recording] for own in names) for e in entries}
        # A subject's recordings are no independent evidence.
        units = dict.fromkeys((e.subject, e.target, values[e.recording]) for e in entries if e.target is not None)
        pairs = [(own_target, value) for _, own_target, value in units if own_target is not None]
        if target and follows_target(pairs, _ALPHA / len(together)):
            notes.append(
                f"Warning: '{target}' goes with the {name} in the files' headers ({_by_value(pairs)}). A model can "
                "learn that instead of the target. Keep preprocess.band well inside what every recording passes, "
                "or keep one setting's recordings."
            )
        else:
            counts = Counter(values.values()).most_common()
            notes.append(f"The files' headers differ in the {name}: {first_few(f'{v} ({n})' for v, n in counts)}.")
    return notes


def follows_target(pairs: Sequence[tuple[_Target, str]], alpha: float) -> bool:
    """Return whether a setting goes with the target, given both for each unit.

    This is a permutation test of Pearson's chi-squared, or of the Kruskal-Wallis statistic for a continuous target.
    Classes of three or more that share no setting count too, though they may be too small to reach `alpha`.
    """
    targets, level = [target for target, _ in pairs], np.array(_first_seen([value for _, value in pairs]))
    if len(set(targets)) < 2 or not level.any():
        return False
    if isinstance(targets[0], str):
        counts = Counter(targets)
        if len(set(pairs)) == level.max() + 1 == len(counts) and min(counts.values()) >= 3:
            return True
        scores = np.array([[(target == name) / count**0.5 for name, count in counts.items()] for target in targets])
    else:
        _, position, ties = np.unique(targets, return_inverse=True, return_counts=True)
        scores = (np.cumsum(ties) - ties / 2)[position, None]
    shuffled = np.random.default_rng(0).permuted(np.tile(level, (_PERMUTATIONS, 1)), axis=1)
    levels, scores = np.vstack([level, shuffled]), scores - scores.mean(axis=0)
    statistic = np.sum(
        [(((levels == n) @ scores) ** 2).sum(axis=1) / size for n, size in enumerate(np.bincount(level))], 0
    )
    return bool(np.mean(statistic >= statistic[0] * (1 - 1e-9)) <= alpha)


def _settings(header: Header) -> dict[str, str]:
    filters = header.filters
    stated = {
        "high-pass filter": filters.high_pass_hz,
        "low-pass filter": filters.low_pass_hz,
        "notch": filters.notch_hz,
    }
    texts = {name: "not stated" if hz is None else f"{hz:.3g} Hz" if hz else "off" for name, hz in stated.items()}
    return texts | {"sampling rate": f"{header.rate_hz:.0f} Hz"}


def _first_seen(values: Sequence[str]) -> list[int]:
    """Return each value's number, in the order of first appearance."""
    numbers = {value: number for number, value in enumerate(dict.fromkeys(values))}
    return [numbers[value] for value in values]


def _by_value(pairs: Sequence[tuple[_Target, str]]) -> str:
    targets = defaultdict(list)
    for target, value in pairs:
        targets[value].append(target)
    parts = []
    for value in sorted(targets, key=natural_order)[:5]:
        own = targets[value]
        if isinstance(own[0], str):
            parts.append(f"{value}: {first_few(f'{count} {name}' for name, count in Counter(own).most_common())}")
        else:
            parts.append(f"{value}: median {np.median(np.array(own, float)):g} in {len(own)}")
    return "; ".join(parts)
