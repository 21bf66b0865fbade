import itertools

import numpy as np
import pandas as pd
import pytest

from gadray.errors import InputError
from gadray.job.schema import DEFAULT_CHANNELS
from gadray.stats.importance import count_selected, summarise

PAIRS = [f"{first}-{second}" for first, second in itertools.combinations(DEFAULT_CHANNELS, 2)]


def importance(weights, items=PAIRS, model="lightgbm"):
    table = pd.DataFrame(itertools.product(["theta", "beta"], items), columns=["band", "item"])
    table["weight"] = [weights.get(key, 0.0) for key in zip(table["band"], table["item"], strict=True)]
    return table.assign(model=model, window=4.0, split="subject", method="shap", feature="pli")


def test_bands_keep_their_order_and_models_stay_apart():
    one, other = importance({("beta", "F7-T7"): 1.0}), importance({("theta", "O1-O2"): 1.0}, model="xgboost")
    table = summarise(pd.concat([one, other]).astype({"model": "category", "item": "category"}), "band")
    assert table["band"].tolist() == ["theta", "beta"] * 2
    assert table["weight"].tolist() == [0, 1, 1, 0]
    np.testing.assert_allclose(table["chance"], 0.5)


def test_a_pair_gives_half_its_weight_to_each_end():
    table = summarise(importance({("beta", "F7-T7"): 0.8, ("theta", "F3-F4"): 0.2}), "region").set_index("region")
    assert table["weight"][["frontal", "temporal", "occipital"]].tolist() == pytest.approx([0.6, 0.4, 0])
    assert table["chance"][["frontal", "central"]].tolist() == pytest.approx([6 / 16, 2 / 16])


def test_75_of_the_120_pairs_touch_a_frontal_electrode():
    weights = {("beta", "F7-T7"): 0.5, ("theta", "F3-F4"): 0.3, ("beta", "O1-O2"): 0.2}
    table = summarise(importance(weights), "edges", top=2).set_index("region")
    assert table["edges"][["frontal", "temporal", "occipital"]].tolist() == [2, 1, 0]
    assert table["chance"]["frontal"] == pytest.approx(2 * 75 / 120)


@pytest.mark.parametrize("rest", [0.0, 0.001])
def test_ties_do_not_fill_the_top_with_the_frontal_pairs_that_come_first(rest):
    weights = {("theta", pair): rest for pair in PAIRS} | {("beta", "O1-O2"): 0.88}
    table = summarise(importance(weights), "edges", top=20).set_index("region")
    assert table["edges"]["frontal"] == 0 and set(table["top"]) == {1}


def test_channels_and_the_diagonal_have_regions_but_are_no_edges():
    table = importance({("beta", "O1"): 0.5, ("beta", "C3-C3"): 0.5}, items=["O1", "C3-C3"])
    assert summarise(table, "region")["weight"].tolist() == [0.5, 0.5]
    assert summarise(table, "edges").empty and summarise(pd.DataFrame(), "band").empty


def test_bad_arguments_get_a_plain_message():
    with pytest.raises(InputError, match="Did you mean 'region'"):
        summarise(importance({}), "regions")
    with pytest.raises(InputError, match="cannot be 0"):
        summarise(importance({}), "edges", top=0)


def test_views_are_summed_against_their_own_chance():
    table = importance({("beta", "F7-T7"): 1.0}).assign(chance=0.5 / 240)
    other = importance({}, items=["O1"]).assign(feature="spectrum", chance=0.25)
    summary = summarise(pd.concat([table, other]), "view").set_index("feature")
    np.testing.assert_allclose(summary.loc[["pli", "spectrum"], ["weight", "chance"]], [[1, 0.5], [0, 0.5]])


def test_selected_features_are_counted_per_fold_beside_those_available():
    features = importance({("beta", "F7-T7"): 1.0, ("theta", "F3-F4"): 0.4})
    counts = count_selected(features[["feature", "band", "item"]], features["weight"].to_numpy()).set_index("name")
    expected = [[1.4, 240], [1, 120], [0.9, 90]]
    np.testing.assert_allclose(counts.loc[["pli", "beta", "frontal"], ["count", "available"]], expected)
