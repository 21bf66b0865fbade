"""What each design within people finds, and what its fits may see."""

import numpy as np
import pandas as pd
import pytest
from pyriemann.tangentspace import TangentSpace
from scipy.linalg import logm

import gadray
from benchmarks.error_rates import within
from benchmarks.error_rates.cohorts import Scenario
from benchmarks.error_rates.harness import beyond_chance, measure, rates
from gadray.job.schema import Within
from gadray.models.levels import combined

JOB = {
    "target": {"column": "target", "task": "classification"},
    "models": ["multiview"],
    "evaluation": {"folds": 3, "repeats": 1, "permutations": 39},
}


def cohort(effect=0.0, **planted):
    x, table = within.two_visits(Scenario(30, effect=effect), np.random.default_rng(0), **planted)
    return x, table.rename(columns={"subject": "participant_id"})


def evaluated(x, table, use, **keys):
    design = {"within": {"column": "level", "levels": ["pre", "post"], "use": use}} if use else {}
    return gadray.evaluate(x, table, JOB | design | keys)


def test_an_effect_in_the_change_alone_is_found_by_change_and_not_by_pooling():
    change, pooled = (evaluated(*cohort(change=1), use).comparisons().iloc[0] for use in ("change", None))
    assert change["better"] and change["p"] == 1 / 40 and not pooled["better"]


@pytest.mark.parametrize("cell", ["`change`: 30 + 10, skewed", "`views`: 40", "`transfer`: 40, continuous"])
def test_without_an_effect_a_design_keeps_its_rate(cell):
    assert not beyond_chance(rates(measure(within.SECTION, cell, 40)))


@pytest.mark.parametrize("use", ["change", "views", "transfer"])
@pytest.mark.parametrize("model", ["multiview", "linear"])
def test_a_test_persons_recordings_move_no_fitted_value(use, model):
    (x, table), keys = cohort(1, change=1), {"models": [model], "search": {"trials": 2}, "evaluation": {"repeats": 1}}
    before = evaluated(x, table, use, **keys)
    person = before.predictions().query("fold == 0")["subject"].iloc[0]
    x = x + 5 * ((table["participant_id"] == person) & (table["level"] == "pre")).to_numpy()[:, None]
    after = evaluated(x, table, use, **keys)
    old, new = (each.predictions().query("model == 'auto'") for each in (before, after))
    moved = old[old["proba_AD"] != new["proba_AD"]]
    assert set(moved.query("fold == 0")["subject"]) == (set() if use == "transfer" else {person})
    assert len(moved.query("fold != 0")) > 10
    pd.testing.assert_series_equal(*(each.fits().query("fold == 0")["inner_score"] for each in (before, after)))


def test_transfer_learns_from_the_first_level_and_is_scored_on_the_other():
    (x, table), linear = cohort(2), {"models": ["linear"], "search": {"trials": 0}, "evaluation": {"repeats": 1}}
    reversed_later = np.where((table["level"] == "post").to_numpy()[:, None], -x, x)
    scores = [
        evaluated(each, table, "transfer", **linear)
        .results()
        .query("model == 'auto' and metric == 'auc'")["mean"]
        .min()
        for each in (x, reversed_later)
    ]
    assert scores[0] > 0.9 and scores[1] < 0.1


def test_the_answer_of_transfer_counts_only_the_recordings_that_were_tested():
    found = evaluated(*cohort(), "transfer", target=JOB["target"] | {"per": "recording"})
    assert "On 30 recordings of 30 held-out subjects, fitted on pre and tested on post" in repr(found)


def test_the_participants_table_calls_the_change_of_a_score_a_change():
    x, table = cohort()
    table["hama"] = np.where(table["level"] == "pre", 25, 10) + np.arange(len(table)) % 3
    found = evaluated(x, table, "change", target={"column": "hama", "task": "regression", "per": "recording"})
    means = found.characteristics().set_index("variable")["mean"]
    assert "hama" not in means and means["change in hama"] == pytest.approx(-15)


def test_paired_accuracy_is_the_share_of_people_whose_recordings_are_in_the_right_order():
    found = evaluated(*cohort(everybody=0.4), "condition", target={"column": "level", "task": "classification"})
    later = found.predictions().query("model == 'auto'").pivot(index="subject", columns="true", values="proba_post")
    means = found.results().query("model == 'auto' and level == 'recording'").set_index("metric")["mean"]
    assert means["paired_accuracy"] == pytest.approx((later["post"] > later["pre"]).mean())
    assert means["paired_accuracy"] > means["balanced_accuracy"] + 0.1


def test_the_change_of_a_matrix_is_pyriemanns_tangent_vector_at_the_first_level():
    factors = np.random.default_rng(0).normal(size=(2, 1, 1, 4, 20))
    before, after = factors @ factors.mT
    change = logm(combined(Within(levels=["a", "b"], use="change"), [before, after])[0, 0])
    weights = np.where(np.eye(4), 1, np.sqrt(2))
    expected = TangentSpace().fit(before[0]).transform(after[0])[0]
    np.testing.assert_allclose((weights * change)[np.triu_indices(4)], expected, atol=1e-8)
