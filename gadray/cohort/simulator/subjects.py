"""The subjects of a simulated cohort: their table, and the strength of each planted pattern in each of them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gadray.cohort.simulator.signal import ANXIETY_LINKS, RATE_HZ, Levels, synthesise
from gadray.errors import InputError, suggest
from gadray.io.electrodes import standard_name
from gadray.io.recording import Acquisition, Recording, Stretch
from gadray.io.sources import Source
from gadray.job.schema import DEFAULT_CHANNELS, Simulate
from gadray.keys import derive_seed, digest

if TYPE_CHECKING:
    import pandas as pd

VERSION = 1
"""Part of every simulated source, and so of its keys. Raise it when the signals change."""

PLANTED_EDGES = tuple(
    f"{first}-{second}"
    for index, first in enumerate(DEFAULT_CHANNELS)
    for second in DEFAULT_CHANNELS[index + 1 :]
    if any(first in leading and second in lagging for leading, lagging in ANXIETY_LINKS)
)
"""The pairs whose beta PLI grows with hama."""

# Mean, standard deviation, lowest and highest HAM-A. Rows follow this order, since cache keys ignore the job's.
_HAMA = {"HC": (3, 2, 0, 7), "GAD": (25, 6, 14, 45), "DD": (11, 3, 5, 17)}
_AGES = ((20, 50), (50, 76))
_SEXES = ("F", "M")
_SITES = ("A", "B", "C")


def simulated_table(spec: Simulate, seed: int) -> pd.DataFrame:
    """Return the participants table: participant_id, group, hama, age, sex and site.

    With several visits it has a row for each, and the column session_id.
    """
    import pandas as pd

    return pd.DataFrame([_visit(spec, seed, row) for row in range(sum(spec.groups.values()) * spec.visits)])


def simulated_source(spec: Simulate, seed: int, row_index: int) -> Source:
    """Return the source of one row's recording. The table affects the signal only through `levels` and `site`."""
    row, (subject, visit) = _visit(spec, seed, row_index), divmod(int(row_index), spec.visits)
    age_effect = spec.effect if spec.age_effect is None else spec.age_effect
    simulated = {
        "version": VERSION,
        "subject": digest(seed, subject),
        "seconds": float(group_seconds(spec)[row["group"]]),
        "levels": {
            "anxiety": float(spec.effect * (row["hama"] / 25)),
            "depression": float(spec.effect * (row["group"] == "DD")),
            "age": float(age_effect * ((row["age"] - 20) / 45)),
        },
    }
    # Written only when they apply, so that they do not change the cache keys of other cohorts.
    if visit:
        simulated["visit"] = visit
    if spec.site_effect:
        simulated["site"] = [row["site"], float(spec.site_effect)]
    return Source(simulated=simulated)


def group_seconds(spec: Simulate) -> dict[str, float]:
    """Return the length of each group's recordings."""
    if not isinstance(spec.seconds, dict):
        return dict.fromkeys(spec.groups, spec.seconds)
    if spec.seconds.keys() != spec.groups.keys():
        raise InputError(f"The simulator needs one length, or one for each of the groups {', '.join(spec.groups)}.")
    return spec.seconds


def simulate_recording(simulated: Mapping[str, Any], channels: Sequence[str]) -> Recording:
    """Return the recording that a simulated source describes."""
    names = tuple(standard_name(label) for label in channels)
    samples = max(round(simulated["seconds"] * RATE_HZ), 1)
    levels, visit, site = Levels(**simulated["levels"]), simulated.get("visit", 0), simulated.get("site")
    return Recording(
        signal_uv=synthesise(simulated["subject"], levels, names, samples, visit, site),
        rate_hz=RATE_HZ,
        channels=names,
        stretches=(Stretch(0, samples, 0.0),),
        acquisition=Acquisition(RATE_HZ, samples / RATE_HZ, len(names), digest(sorted(names))[:8]),
    )


def _visit(spec: Simulate, seed: int, row: int) -> dict[str, Any]:
    subject, visit = divmod(int(row), spec.visits)
    values = _participant(spec, seed, subject)
    if spec.visits == 1:
        return values
    # Subjects respond differently: evenly about the mean, and as widely as shares of 0 to 1 allow.
    spread = min(spec.change, 1 - spec.change)
    fall = spec.change + np.random.default_rng(derive_seed(seed, "response", subject)).uniform(-spread, spread)
    hama = round(values["hama"] * (1 - fall * visit / (spec.visits - 1)))
    return {"participant_id": values["participant_id"], "session_id": f"ses-{visit + 1}"} | values | {"hama": hama}


def _participant(spec: Simulate, seed: int, row: int) -> dict[str, Any]:
    group, member = _membership(spec, row)

    def matched(column: str, values: Sequence[Any]) -> Any:
        # Block randomisation: even a small group holds every value, in the same shares as the other groups.
        block, place = divmod(member, len(values))
        order = np.random.default_rng(derive_seed(seed, column, group, block)).permutation(len(values))
        return values[order[place]]

    rng = np.random.default_rng([seed, row])
    mean, deviation, lowest, highest = _HAMA[group]
    hama = min(max(round(rng.normal(mean, deviation)), lowest), highest)
    # The range of 20 to 75 years narrows by the gap: for controls from above, for patients from below.
    years = (int(rng.integers(*matched("age", _AGES))) - 20) * (55 - spec.age_gap) / 55
    placed = int((member + 1) * spec.site_confound) > int(member * spec.site_confound)
    digits = max(len(str(sum(spec.groups.values()))), 3)
    return {
        "participant_id": f"sub-{row + 1:0{digits}}",
        "group": group,
        "hama": hama,
        "age": round(20 + years + spec.age_gap * (group != "HC")),
        "sex": matched("sex", _SEXES),
        "site": ("A" if group == "HC" else "C") if placed else matched("site", _SITES),
    }


def _membership(spec: Simulate, row: int) -> tuple[str, int]:
    """Return a subject's group, and its number within that group."""
    for group in spec.groups:
        if group not in _HAMA:
            raise InputError(f"The simulator has no group '{group}'. {suggest(group, _HAMA)}")
    member = int(row)
    for group in _HAMA:
        if 0 <= member < spec.groups.get(group, 0):
            return group, member
        member -= spec.groups.get(group, 0)
    raise IndexError(f"the simulated cohort has no row {row}")
