from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.error_rates import norms
from benchmarks.error_rates.harness import Section, measure, rates
from gadray.stats.calibration import plausible_classes
from gadray.stats.deviations import ReferenceGroup
from gadray.stats.norms import Norms


def test_z_is_crawford_and_howells_t_on_the_normal_scale():
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(12, 3)), rng.normal(0, 2, (5, 3))
    t = (new - x.mean(axis=0)) / (x.std(axis=0, ddof=1) * np.sqrt(1 + 1 / 12))
    z, flags = Norms.fit(x, np.zeros(3), {}).deviations(new, {})
    np.testing.assert_allclose(z, stats.norm.ppf(stats.t.cdf(t, 11)))
    assert flags == [""] * 5


@pytest.mark.parametrize("subjects", [20, 100])
def test_one_healthy_value_in_twenty_deviates_whatever_the_shape(subjects):
    found = rates(measure(Section("Quick", "", {"cell": partial(norms.z_trial, subjects)}), "cell", 15))
    by_kind = found.groupby("kind")["rate"]
    assert len(found) == 10 and by_kind.get_group("false positives").between(0.03, 0.075).all()
    assert by_kind.get_group("power").min() > 0.55


def test_the_rate_holds_at_each_age_when_the_spread_grows_with_it():
    rng = np.random.default_rng(0)

    def draw(age):
        return rng.normal(size=(len(age), 40)) * np.exp(age[:, None] / 50) + (age[:, None] / 20 - 2) ** 2

    age = np.linspace(20, 80, 200)
    fitted = Norms.fit(draw(age), np.zeros(40), {"age": age})
    for years in (np.full(200, 25.0), np.full(200, 50.0), np.full(200, 75.0)):
        assert 0.035 < np.mean(abs(fitted.deviations(draw(years), {"age": years})[0]) > 1.96) < 0.07


def test_an_age_outside_the_range_is_flagged_and_not_extrapolated_and_a_missing_one_gets_the_overall_norms():
    age = np.linspace(20, 60, 40)
    x = age[:, None] - 40 + np.random.default_rng(0).normal(size=(40, 2))
    fitted = Norms.fit(x, np.zeros(2), {"age": age})
    z, flags = fitted.deviations(np.full((3, 2), 21.0), {"age": np.array([60, 90, np.nan])})
    np.testing.assert_array_equal(z[0], z[1])
    np.testing.assert_array_equal(z[2], Norms.fit(x, np.zeros(2), {}).deviations(np.full((1, 2), 21.0), {})[0][0])
    assert flags[0] == "" and "age is 90, outside" in flags[1] and flags[2].startswith("not by age")


def test_nobody_is_scored_by_norms_that_saw_them_or_a_relative():
    x, family = np.random.default_rng(0).normal(size=(30, 2)), np.arange(30) // 2
    group, block = ReferenceGroup(np.arange(20), family, {}), np.zeros(2)
    before = pd.DataFrame(group.deviations(lambda _: x, block)[0])
    for changed, moved in ((0, {0, *range(2, 30)}), (25, {25})):
        other = x + 3 * (np.arange(30) == changed)[:, None]
        assert set(np.flatnonzero((before != group.deviations(lambda _, x=other: x, block)[0]).any(axis=1))) == moved


def test_a_result_fits_a_class_unless_nine_in_ten_members_looked_more_like_it():
    members = np.linspace(0.05, 0.95, 19)
    assert plausible_classes([members] * 3, np.array([0.01, 0.06, 0.11]), 0.9) == [False, False, True]
    assert plausible_classes([members[:8]], np.array([0.0]), 0.9) == [True]
