import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gadray.io.formats.contents import Break
from gadray.io.stretches import continuous_parts, without_bad

PLACES = st.integers(-5, 45)


@given(st.dictionaries(PLACES, st.integers(0, 9)), st.lists(st.tuples(PLACES, st.integers(0, 9)), max_size=5))
def test_stretches_agree_with_a_walk_over_the_samples(gaps, bad):
    rate, samples = 2.5, 40
    cuts = set(gaps) | {first for first, _ in bad}
    expected, lost = [], 0
    for sample in range(samples):
        lost += gaps.get(sample, 0) if sample else 0
        if any(first <= sample < first + length for first, length in bad):
            continue
        if expected and expected[-1][1] == sample and sample not in cuts:
            expected[-1][1] += 1
        else:
            expected.append([sample, sample + 1, sample / rate + lost])

    parts = continuous_parts([Break(at / rate, gap) for at, gap in gaps.items()], samples, rate)
    found = without_bad(parts, [(first / rate, (first + length) / rate) for first, length in bad], rate)
    np.testing.assert_allclose([[each.first, each.stop, each.onset_s] for each in found], expected)
