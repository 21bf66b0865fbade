import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import f_oneway, kurtosis
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from gadray.cohort.simulator.subjects import PLANTED_EDGES, simulate_recording, simulated_source, simulated_table
from gadray.errors import InputError
from gadray.features.bands import BandSignals
from gadray.features.pli import PLI
from gadray.features.protocol import pair_names
from gadray.io.electrodes import region
from gadray.job.schema import DEFAULT_CHANNELS, Preprocess, Simulate
from gadray.preprocess.clean import clean
from gadray.preprocess.windows import cut
from tests.simulated import BANDS, simulated

THREE = ("HC", "GAD", "DD")


def recording(row=0, seed=0, channels=DEFAULT_CHANNELS, **spec):
    source = simulated_source(Simulate(**{"seconds": 8, **spec}), seed, row)
    return simulate_recording(json.loads(json.dumps(source.simulated)), channels)


def classifier():
    return make_pipeline(StandardScaler(), LogisticRegression(alpha=20))


def on_other_people(model, kind="pli", **cohort):
    cohorts = [simulated(kind, seed=seed, **cohort).samples for seed in (0, 1)]
    return np.mean([model.fit(a.x, a.y).score(b.x, b.y) for a, b in (cohorts, cohorts[::-1])])


def subject_means(cohort):
    return pd.DataFrame(cohort.samples.x).groupby(cohort.samples.subject).mean().to_numpy()


def test_the_table_has_matched_groups():
    table = simulated_table(Simulate(groups=dict.fromkeys(THREE, 6)), 0)
    assert list(table) == ["participant_id", "group", "hama", "age", "sex", "site"]
    assert table.participant_id.is_unique
    assert table.participant_id.is_monotonic_increasing
    assert table.hama[table.group == "HC"].max() <= 7 < 14 <= table.hama[table.group == "GAD"].min()
    for column, each in ((table.age >= 50, 3), (table.sex, 3), (table.site, 2)):
        assert (pd.crosstab(table.group, column) == each).all(axis=None)


def test_the_order_of_the_groups_does_not_count():
    one, other = Simulate(groups={"HC": 2, "DD": 3}), Simulate(groups={"DD": 3, "HC": 2})
    pd.testing.assert_frame_equal(simulated_table(one, 0), simulated_table(other, 0))


def test_an_unknown_group_is_named():
    with pytest.raises(InputError, match=r"no group 'gad'\. Did you mean 'GAD'"):
        simulated_table(Simulate(groups={"HC": 2, "gad": 2}), 0)


def test_an_unknown_electrode_is_named():
    with pytest.raises(InputError, match="electrodes are: EMG"):
        recording(channels=["Cz", "EMG"])


def test_a_recording_repeats_and_shares_nothing_with_another_row_or_seed():
    signal = recording(1).signal_uv
    np.testing.assert_array_equal(signal, recording(1).signal_uv)
    for other in (recording(0), recording(1, seed=1), recording(0, seed=1)):
        assert abs(np.corrcoef(np.diff(signal).ravel(), np.diff(other.signal_uv).ravel())[0, 1]) < 0.1


def test_an_electrode_is_the_same_in_any_list():
    rows = ("F", "FC", "C", "CP", "P", "PO", "AF")
    many = [*DEFAULT_CHANNELS, *(f"{row}{place}" for row in rows for place in "z125634")]
    many = [*dict.fromkeys(many), "FT7", "FT8", "TP7", "TP8", "Oz"]
    large, small = recording(channels=many), recording(channels=["O2", "T3"])
    assert np.linalg.matrix_rank(large.signal_uv) == len(many) == 64
    assert small.channels == ("O2", "T7")
    np.testing.assert_allclose(small.signal_uv, large.signal_uv[[9, 12]], atol=1e-3)


@pytest.mark.parametrize(("seconds", "samples"), [(0.001, 1), (1, 250), (7.3, 1825), (67, 16750)])
def test_any_length_and_effect_give_a_finite_signal(seconds, samples):
    signal = recording(12, seconds=seconds, effect=1e300).signal_uv
    assert signal.shape == (16, samples)
    assert np.abs(signal).max() < 1000


def test_without_an_effect_the_signal_ignores_the_table():
    for effect, same in ((0, True), (1, False)):
        sources = [simulated_source(Simulate(groups={group: 2}, effect=effect), 0, 1) for group in THREE]
        assert (sources[0] == sources[1] == sources[2]) == same


def test_without_an_effect_windows_give_people_away_but_nothing_carries_over():
    samples = simulated(effect=0.0).samples
    halves = classifier().fit(samples.x[::2], samples.subject[::2])
    assert halves.score(samples.x[1::2], samples.subject[1::2]) > 0.8
    assert 0.3 < on_other_people(classifier(), effect=0.0) < 0.7


@pytest.mark.parametrize("kind", ["pli", "relative_power", "absolute_power", "covariance"])
def test_the_effect_is_clear_but_not_perfect_on_other_people(kind):
    assert 0.75 < on_other_people(classifier(), kind) < 0.99


def test_three_groups_and_age_have_patterns_of_their_own():
    assert on_other_people(classifier(), groups=THREE, seconds=20) > 0.65
    assert (
        on_other_people(ExtraTreesRegressor(20, max_features=0.3, random_state=0), target="age", bands=("beta",)) > 0.2
    )


@pytest.mark.parametrize("seed", [0, 1])
def test_the_planted_edges_differ_most_between_the_groups(seed):
    cohort = simulated(seed=seed)
    means, patient = subject_means(cohort), (cohort.table.group == "GAD").to_numpy()
    assert set(np.argsort(-f_oneway(means[patient], means[~patient]).statistic)[:8]) == set(cohort.planted)
    assert {tuple(map(region, edge.split("-"))) for edge in PLANTED_EDGES} == {("frontal", "temporal")}


def test_beta_power_grows_with_hama_and_alpha1_falls():
    cohort = simulated("absolute_power")
    means = subject_means(cohort)
    r = {
        column: np.corrcoef(values, cohort.table.hama)[0, 1]
        for column, values in zip(cohort.columns, means.T, strict=True)
    }
    assert r["beta", "T7"] > 0.4
    assert r["alpha1", "O1"] < -0.4


@pytest.mark.parametrize("row", [12, 18])
def test_ica_removes_the_blinks_and_keeps_the_planted_edges(row):
    raw = recording(row, seconds=60)
    assert kurtosis(raw.signal_uv[0]) > 2
    plain, cleaned = (clean(raw, Preprocess(artifacts=artifacts), 0) for artifacts in ("none", "ica"))
    assert any(reason.startswith("eye") for reason in cleaned.components)
    assert not cleaned.repaired
    planted = np.isin(pair_names(DEFAULT_CHANNELS), PLANTED_EDGES)
    windows = cut(plain, 4, 0, 300)
    assert windows.dropped == 0
    before, after = (
        PLI({}).compute(BandSignals(signal, BANDS, (4, 30), False), windows)[:, 3, planted].mean(axis=0)
        for signal in (plain, cleaned)
    )
    assert before.min() > 0.3
    np.testing.assert_allclose(after, before, atol=0.05)


def test_later_visits_have_a_lower_hama_and_the_same_person_with_new_noise():
    groups = {"GAD": 200}
    table = simulated_table(Simulate(groups=groups, visits=2, change=0.4), 0)
    first, second = (rows.drop(columns="session_id").reset_index(drop=True) for _, rows in table.groupby("session_id"))
    pd.testing.assert_frame_equal(first, simulated_table(Simulate(groups=groups), 0))
    assert (second.hama / first.hama).mean() == pytest.approx(0.6, abs=0.04)
    assert (second.hama / first.hama).std() > 0.15

    signals = [recording(row, visits=2, effect=0, seconds=30).signal_uv for row in range(8)]
    np.testing.assert_array_equal(signals[2], recording(1, effect=0, seconds=30).signal_uv)
    assert abs(np.corrcoef(np.diff(signals[0]).ravel(), np.diff(signals[1]).ravel())[0, 1]) < 0.1
    patterns = np.array([np.corrcoef(np.diff(signal[2:])).ravel() for signal in signals])
    distances = np.linalg.norm(patterns[::2, None] - patterns[None, 1::2], axis=-1)
    assert distances.argmin(axis=1).tolist() == [0, 1, 2, 3]


def test_each_group_may_have_its_own_length():
    lengths = {"HC": 2, "GAD": 10}
    assert [recording(row, seconds=lengths).signal_uv.shape[1] for row in (0, 12)] == [500, 2500]
    with pytest.raises(InputError, match="each of the groups HC, GAD"):
        recording(seconds={"HC": 2})


def test_age_can_be_the_only_thing_that_separates_the_groups():
    spec = Simulate(groups={"HC": 100, "GAD": 100}, effect=0, age_effect=1, age_gap=20)
    table = simulated_table(spec, 0)
    assert table.age[100:].mean() - table.age[:100].mean() == pytest.approx(20, abs=2)
    assert table.age.between(20, 75).all()
    levels = pd.DataFrame([simulated_source(spec, 0, row).simulated["levels"] for row in table.index])
    assert (levels[["anxiety", "depression"]] == 0).all(axis=None)
    np.testing.assert_allclose(levels.age, (table.age - 20) / 45)


def test_sites_mark_the_signal_alike_in_every_seed_and_can_follow_the_groups():
    table = simulated_table(Simulate(groups={"HC": 60, "GAD": 60}, site_confound=0.5), 0)
    shares = pd.crosstab(table.group, table.site, normalize="index")
    np.testing.assert_allclose([shares.A.HC, shares.C.GAD], 2 / 3, atol=0.1)

    def log_power(seed, site_effect):
        rows = [recording(row, seed, effect=0, site_effect=site_effect).signal_uv for row in range(18)]
        return np.log(np.diff(rows).var(axis=-1)), simulated_table(Simulate(), seed).site[:18]

    assert classifier().fit(*log_power(0, 1)).score(*log_power(1, 1)) > 0.85
    assert classifier().fit(*log_power(0, 0)).score(*log_power(1, 0)) < 0.65
