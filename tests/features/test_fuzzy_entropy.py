import EntropyHub
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.distance import pdist
from scipy.special import logsumexp

from gadray.features.fuzzy_entropy import fuzzy_entropy
from gadray.preprocess.windows import cut
from tests.features.signals import BANDS, RATE_HZ, as_signal, feature, noise, plain_analytic, split

MEMBERSHIPS = ["gaussian", "exponential"]


def divisor(x, membership):
    """Both memberships are exp(-d^2 / divisor)."""
    r = 0.2 * x.std()
    return r**2 / np.log(2) if membership == "gaussian" else r


def plain_entropy(x, membership):
    logarithms = []
    for length in (2, 3):
        templates = sliding_window_view(x, length)[: len(x) - 2]
        distances = pdist(templates - templates.mean(axis=1, keepdims=True), "chebyshev")
        logarithms.append(logsumexp(-(distances**2) / divisor(x, membership)))
    return logarithms[0] - logarithms[1]


@pytest.mark.parametrize("membership", MEMBERSHIPS)
@pytest.mark.parametrize("seconds", [1, 4])
def test_agrees_with_entropyhub(seconds, membership):
    signal = as_signal(noise(2, 125 * seconds))
    windows = cut(signal, seconds, 0, None)
    values = feature("fuzzy_entropy", membership=membership).compute(split(signal), windows)[0]
    expected = [
        [
            EntropyHub.FuzzEn(x, m=2, r=(divisor(x, membership), 2.0))[0][-1]
            for x in plain_analytic(signal, windows, edges)[0].real
        ]
        for edges in BANDS.values()
    ]
    np.testing.assert_allclose(values, expected, atol=1e-4)


@given(st.integers(11, 300), st.integers(-6, 5), st.sampled_from(MEMBERSHIPS), st.booleans())
def test_agrees_with_the_plain_formula_at_any_length_and_amplitude(samples, decade, membership, spike):
    x = noise(1, 300, seed=samples)[0, :samples] * 10.0**decade
    if spike:
        x[samples // 2] *= 100
    assert fuzzy_entropy(x, membership) == pytest.approx(plain_entropy(x, membership), abs=1e-4, rel=1e-4)


def test_a_long_window_keeps_its_precision():
    x = noise(1, 2500)[0]
    assert fuzzy_entropy(x, "gaussian") == pytest.approx(plain_entropy(x, "gaussian"), abs=1e-5)


def test_a_window_whose_templates_are_all_far_apart():
    x = noise(1)[0, :12] * 1e5
    assert plain_entropy(x, "exponential") > 100
    assert fuzzy_entropy(x, "exponential") == pytest.approx(plain_entropy(x, "exponential"))


@pytest.mark.parametrize("membership", MEMBERSHIPS)
def test_a_constant_has_no_entropy(membership):
    assert fuzzy_entropy(np.full(500, 7.0), membership) == pytest.approx(0, abs=1e-5)


def test_a_window_of_a_few_samples_is_refused():
    with pytest.raises(ValueError, match="needs 11 samples"):
        feature("fuzzy_entropy").check([500, 10], RATE_HZ, BANDS)
