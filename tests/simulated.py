"""A small simulated cohort as models see it, without Ray or ICA. Cached, and so read-only."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
import pandas as pd

from gadray.cohort.simulator.subjects import PLANTED_EDGES, simulate_recording, simulated_source, simulated_table
from gadray.features.bands import BandSignals
from gadray.features.registry import make_feature
from gadray.job.schema import BROADBAND, DEFAULT_CHANNELS, FeatureEntry, Job, Preprocess, Simulate
from gadray.models.inputs import feature_table
from gadray.models.protocol import Samples
from gadray.preprocess.clean import clean
from gadray.preprocess.windows import cut

BANDS = {"theta": (4, 8), "alpha1": (8, 10), "alpha2": (10, 13), "beta": (13, 30)}
VIEWS = ("cross_spectrum", "spectrum", "pli")
_PREPROCESS = Preprocess(artifacts="none")


@dataclass(frozen=True)
class Simulated:
    samples: Samples
    classes: tuple[str, ...]
    """Empty for a continuous target."""
    columns: tuple[tuple[str, str], ...]
    """(band, item) for each column of a table of features."""
    table: pd.DataFrame
    """The participants table. `samples.subject` numbers its rows."""

    @property
    def planted(self):
        """The columns of the planted beta edges."""
        return np.flatnonzero([band == "beta" and item in PLANTED_EDGES for band, item in self.columns])


@cache
def simulated(
    kind="pli",
    *,
    effect=1.0,
    seed=0,
    target="group",
    groups=("HC", "GAD"),
    per_group=12,
    seconds=60,
    window=4,
    bands=None,
):
    """Another seed gives other people from the same population.

    kind: a feature's name for its table, "matrices" for (window, band, channel, channel), "signal" for
    (window, channel, sample) at 125 Hz, or "recording" for a row of `VIEWS` per subject.
    bands: a tuple of names; default all four, for "signal" broadband.
    target: "group" for class numbers in the order of `groups`, or "hama" or "age" for a continuous target.
    """
    table, signals = _cohort(effect, seed, groups, per_group, seconds)
    bands = bands or ((BROADBAND,) if kind == "signal" else tuple(BANDS))
    if kind == "recording":
        return _recordings(table, signals, bands, window, target, groups)
    edges = {name: BANDS.get(name, _PREPROCESS.band) for name in bands}
    name = "covariance" if kind in ("matrices", "signal") else kind
    feature = make_feature(FeatureEntry(feature=name))
    parts = []
    for signal in signals:
        windows = cut(signal, window, 0.0, _PREPROCESS.reject_uv)
        split = BandSignals(signal, edges, _PREPROCESS.band, filter_each=False)
        parts.append(split.epochs(windows, *bands) if kind == "signal" else feature.compute(split, windows))
    x, columns = np.concatenate(parts), ()
    if kind == name:
        x = feature.table(x).reshape(len(x), -1)
        columns = tuple((band, item) for band in bands for item in feature.items(DEFAULT_CHANNELS))
    return _labelled(x, [len(part) for part in parts], columns, table, target, groups)


def _recordings(table, signals, bands, window, target, groups):
    job = Job(data={"path": "."}, preprocess=_PREPROCESS)
    inputs = feature_table(job, [FeatureEntry(feature=name) for name in VIEWS], bands, "recording")
    x = np.concatenate([inputs.compute(job, s, cut(s, window, 0.0, _PREPROCESS.reject_uv)) for s in signals])
    columns = tuple((band, item) for _, band, item in inputs.columns(DEFAULT_CHANNELS))
    return _labelled(x, [1] * len(x), columns, table, target, groups)


def _labelled(x, rows, columns, table, target, groups):
    subject = np.repeat(np.arange(len(rows)), rows)
    classes = groups if target == "group" else ()
    y = (table.group.map(groups.index).to_numpy(int) if classes else table[target].to_numpy(float))[subject]
    for array in (x, subject, y):
        array.flags.writeable = False
    return Simulated(Samples(x, subject, subject, y), classes, columns, table)


@lru_cache(maxsize=16)
def _cohort(effect, seed, groups, per_group, seconds):
    spec = Simulate(groups=dict.fromkeys(groups, per_group), seconds=seconds, effect=effect)
    table = simulated_table(spec, seed)
    sources = (simulated_source(spec, seed, row).simulated for row in table.index)
    return table, [clean(simulate_recording(source, DEFAULT_CHANNELS), _PREPROCESS, seed) for source in sources]
