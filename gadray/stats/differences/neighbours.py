"""Which columns of a feature are neighbours in space and frequency, and the clusters that they form."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import QhullError

from gadray.io.electrodes import positions
from gadray.stats.metrics import Floats

ELECTRODE_THRESHOLD, CONNECTION_THRESHOLD = 0.05, 0.01
"""The uncorrected p under which a column joins a cluster. At 0.05, chance connections would join up across the head."""
_BIN = re.compile(r"([\d.]+)-[\d.]+ Hz")


@dataclass(frozen=True)
class Neighbours:
    """Columns are neighbours if they share a link. All connections of one electrode in one band share one."""

    links: sparse.csr_array
    """(column, link)"""
    threshold: float

    @classmethod
    def of(cls, columns: Sequence[tuple[str, str]], bands: Mapping[str, tuple[float, float]]) -> Neighbours:
        """Return the neighbours among columns of (band label, item). An unknown electrode has none in space."""
        number = {column: position for position, column in enumerate(columns)}
        labels, items = (list(dict.fromkeys(part)) for part in zip(*columns, strict=True))
        ends = {item: item.split("-") for item in items}
        pairs = [item for item in items if len(ends[item]) == 2]
        # Pairs that share no electrode, as those of asymmetry, lie where their first electrode does.
        is_network = len({end for item in pairs for end in ends[item]}) < 2 * len(pairs)
        if is_network:
            by_end = defaultdict(list)
            for item in items:
                for end in set(ends[item]):
                    by_end[end].append(item)
            in_space: Sequence[Sequence[str]] = list(by_end.values())
        else:
            at = {ends[item][0]: item for item in items}
            in_space = [(at[first], at[second]) for first, second in adjacent_electrodes(list(at))]
        links = [[(label, item) for item in linked] for label in labels for linked in in_space]
        links += [[(low, item), (high, item)] for low, high in _adjacent_labels(labels, bands) for item in items]
        cells = [(number[column], link) for link, members in enumerate(links) for column in members if column in number]
        rows, link_numbers = np.array(cells, dtype=np.intp).reshape(-1, 2).T
        matrix = sparse.csr_array((np.ones(len(cells)), (rows, link_numbers)), shape=(len(columns), len(links)))
        return cls(matrix, CONNECTION_THRESHOLD if is_network else ELECTRODE_THRESHOLD)

    def clusters(self, statistic: Floats, least: float) -> tuple[NDArray[np.intp], Floats]:
        """Return each cell's cluster and that cluster's mass, both (map, column). Outside clusters they are -1 and 0.

        A cluster is a set of neighbours of one sign whose statistics exceed `least`, and its mass is their sum.
        """
        maps, columns = np.nonzero(abs(statistic) > least)
        values, own = statistic[maps, columns], self.links[columns].tocoo()
        # One graph holds all maps: a node for each cell over the threshold, and one for each link that they use.
        sides = (2 * maps + (values > 0))[own.row]
        used, link = np.unique(sides * self.links.shape[1] + own.col, return_inverse=True)
        nodes = len(values) + len(used)
        graph = sparse.coo_array((own.data, (own.row, len(values) + link)), shape=(nodes, nodes))
        found = connected_components(graph, directed=False)[1][: len(values)]
        cluster, mass = np.full(statistic.shape, -1), np.zeros(statistic.shape)
        cluster[maps, columns], mass[maps, columns] = found, np.bincount(found, abs(values))[found]
        return cluster, mass


def adjacent_electrodes(names: Sequence[str]) -> list[tuple[str, str]]:
    """Return the edges of MNE's Delaunay triangulation of the electrodes' standard positions."""
    known = positions(names)
    if len(known) < 4:
        return list(combinations(known, 2))
    import mne

    info = mne.create_info(list(known), 1.0, "eeg")
    with mne.use_log_level("error"):
        info.set_montage(mne.channels.make_dig_montage(known, coord_frame="head"))
        try:
            matrix, order = mne.channels.find_ch_adjacency(info, "eeg")
        except QhullError:  # They lie on one line.
            return list(pairwise(sorted(known, key=lambda name: known[name][:2].sum())))
    return [(order[first], order[second]) for first, second in zip(*matrix.nonzero(), strict=True) if first < second]


def _adjacent_labels(labels: Sequence[str], bands: Mapping[str, tuple[float, float]]) -> list[tuple[str, str]]:
    """Return the labels that follow each other in frequency: bands, bins, or one measure such as "theta strength"."""
    series: dict[str, list[tuple[float, str]]] = defaultdict(list)
    for label in labels:
        band, _, measure = (label, "", "") if label in bands else label.rpartition(" ")
        if band in bands:
            series[measure].append((sum(bands[band]), label))
        elif found := _BIN.fullmatch(label):
            series["Hz"].append((float(found[1]), label))
    return [(low, high) for each in series.values() for (_, low), (_, high) in pairwise(sorted(each))]
