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


def simulated_table(spec: Simulate, seed: int) -> "pd.DataFrame":
    """Return the participants table: participant_id, group, hama, age, sex and site."""
    import pandas as pd

    return pd.DataFrame([_participant(spec, seed, row) for row in range(sum(spec.groups.values()))])


def simulated_source(spec: Simulate, seed: int, row_index: int) -> Source:
    """Return the source of one row's recording. The table affects the signal only through `levels`."""
    row = _participant(spec, seed, row_index)
    levels = {"anxiety": row["hama"] / 25, "depression": row["group"] == "DD", "age": (row["age"] - 20) / 45}
    return Source(
        simulated={
            "version": VERSION,
            "subject": digest(seed, int(row_index)),
            "seconds": float(spec.seconds),
            "levels": {name: float(spec.effect * level) for name, level in levels.items()},
        }
    )


def simulate_recording(simulated: Mapping[str, Any], channels: Sequence[str]) -> Recording:
    """Return the recording that a simulated source describes."""
    names = tuple(standard_name(label) for label in channels)
    samples = max(round(simulated["seconds"] * RATE_HZ), 1)
    return Recording(
        signal_uv=synthesise(simulated["subject"], Levels(**simulated["levels"]), names, samples),
        rate_hz=RATE_HZ,
        channels=names,
        stretches=(Stretch(0, samples, 0.0),),
        acquisition=Acquisition(RATE_HZ, samples / RATE_HZ, len(names), digest(sorted(names))[:8]),
    )


def _participant(spec: Simulate, seed: int, row: int) -> dict[str, Any]:
    group, member = _membership(spec, row)

    def matched(column: str, values: Sequence[Any]) -> Any:
        # Block randomisation: even a small group holds every value, in the same shares as the other groups.
        block, place = divmod(member, len(values))
        order = np.random.default_rng(derive_seed(seed, column, group, block)).permutation(len(values))
        return values[order[place]]

    rng = np.random.default_rng([seed, row])
    mean, deviation, lowest, highest = _HAMA[group]
    digits = max(len(str(sum(spec.groups.values()))), 3)
    return {
        "participant_id": f"sub-{row + 1:0{digits}}",
        "group": group,
        "hama": min(max(round(rng.normal(mean, deviation)), lowest), highest),
        "age": int(rng.integers(*matched("age", _AGES))),
        "sex": matched("sex", _SEXES),
        "site": matched("site", _SITES),
    }


def _membership(spec: Simulate, row: int) -> tuple[str, int]:
    """Return a row's group, and its number within that group."""
    for group in spec.groups:
        if group not in _HAMA:
            raise InputError(f"The simulator has no group '{group}'. {suggest(group, _HAMA)}")
    member = int(row)
    for group in _HAMA:
        if 0 <= member < spec.groups.get(group, 0):
            return group, member
        member -= spec.groups.get(group, 0)
    raise IndexError(f"the simulated cohort has no row {row}")
