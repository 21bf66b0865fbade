"""What every benchmark reports, and how it is timed."""

import cProfile
import pstats
import time
from collections import Counter
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    work: str
    peer: str
    ours_s: float
    peer_s: float
    target: float
    profile: str = ""
    """Where gadray's time goes."""

    @property
    def ratio(self):
        return self.peer_s / self.ours_s


def best_times(*works, repeats=5):
    """The shortest wall time of each. They take turns, so that a slow moment of the machine hits both."""
    times = [[] for _ in works]
    for _ in range(repeats):
        for taken, work in zip(times, works, strict=True):
            started = time.perf_counter()
            work()
            taken.append(time.perf_counter() - started)
    return [min(taken) for taken in times]


def seconds_by_function(work):
    """The time in each function of that name, with what it calls."""
    with cProfile.Profile() as profile:
        work()
    seconds = Counter()
    for (_, _, function), (_, _, _, cumulative, _) in pstats.Stats(profile).stats.items():
        seconds[function] += cumulative
    return seconds
