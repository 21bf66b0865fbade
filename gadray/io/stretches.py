"""Cutting a recording into usable stretches, at its breaks and BAD annotations."""

import bisect
import itertools
from collections.abc import Iterable, Sequence

from gadray.io.formats.contents import Break, TimeSpan
from gadray.io.recording import Stretch


def continuous_parts(breaks: Sequence[Break], samples: int, rate_hz: float) -> list[Stretch]:
    """Return the continuous parts that the breaks divide the samples into."""
    gaps = {0: 0.0}
    for each in breaks:
        if 0 < (first := _sample(each.at_s, samples, rate_hz)) < samples:
            # A gap is often marked twice, by the clock and by an annotation.
            gaps[first] = max(gaps.get(first, 0.0), each.gap_s)
    firsts = sorted(gaps)
    lost_s = itertools.accumulate(gaps[first] for first in firsts)
    return [
        Stretch(first, stop, first / rate_hz + lost)
        for first, stop, lost in zip(firsts, [*firsts[1:], samples], lost_s, strict=True)
    ]


def without_bad(parts: Sequence[Stretch], bad: Sequence[TimeSpan], rate_hz: float) -> tuple[Stretch, ...]:
    """Return the parts without the BAD spans. A span without a duration acts as a boundary."""
    samples = parts[-1].stop
    cuts = sorted((_sample(start, samples, rate_hz), _sample(stop, samples, rate_hz)) for start, stop in bad)
    firsts = [part.first for part in parts]
    stretches = []
    position = 0
    for cut_first, cut_stop in [*cuts, (samples, samples)]:
        while position < cut_first:
            part = parts[bisect.bisect_right(firsts, position) - 1]
            stop = min(part.stop, cut_first)
            stretches.append(Stretch(position, stop, part.onset_s + (position - part.first) / rate_hz))
            position = stop
        position = max(position, cut_stop)
    return tuple(stretches)


def merged(spans: Iterable[TimeSpan]) -> list[TimeSpan]:
    """Return the spans in order, with those that overlap made one. Spans that only touch stay apart."""
    result: list[TimeSpan] = []
    for start, stop in sorted(spans):
        if result and start < result[-1][1]:
            result[-1] = (result[-1][0], max(result[-1][1], stop))
        else:
            result.append((start, stop))
    return result


def overlap_s(first: Iterable[TimeSpan], second: Iterable[TimeSpan]) -> float:
    """Return the seconds that lie in both sets of spans."""
    one, other = merged(first), merged(second)
    lengths = [sum(stop - start for start, stop in spans) for spans in (one, other, merged(one + other))]
    return max(round(lengths[0] + lengths[1] - lengths[2], 9), 0.0)


def _sample(seconds: float, samples: int, rate_hz: float) -> int:
    return round(min(max(seconds * rate_hz, 0), samples))
