import copy
from typing import get_args

import pandas as pd
import pytest
from pydantic import BaseModel

from gadray.features.registry import FEATURES
from gadray.job.schema import BASELINE, FeatureEntry, Job
from gadray.models.registry import MODELS
from gadray.printing import feature_name
from gadray.report.methods import FAMILIES, define_feature, methods_paragraphs

BASE = {
    "data": {"path": "cohort"},
    "target": {"column": "group", "task": "classification"},
    "windows": {"seconds": [2, 4]},
    "features": ["pli"],
    "models": [{"model": "linear", "select": {"method": "joint"}}, {"model": "knn"}],
}

# Each key that shapes a result: a value, and the words that must then appear.
DESCRIBED = {
    "seed": (7, "seed 7"),
    "data.where": ({"site": ["Oslo", 3]}, "site was Oslo or 3"),
    "data.missing": ([999], "999 meant a missing value"),
    "data.task": ("rest", "task rest"),
    "data.session": (["post"], "session post"),
    "data.run": (["02"], "run 02"),
    "data.acq": (["closed"], "acquisition closed"),
    "data.blocks": (["Eyes closed"], "blocks marked Eyes closed"),
    "data.montage": ("biosemi64", "biosemi64 cap stood for the electrodes (F7: A7"),
    "data.rename": ({"X1": "Fp1"}, "X1 as Fp1"),
    "data.scale": (0.001, "multiplied by 0.001"),
    "data.matrix.rate": (128, "sampled at 128 Hz"),
    "data.max_seconds": (90, "first 90 s"),
    "preprocess.rate": (200, "resampled to 200 Hz"),
    "preprocess.band": ([1, 45], "band-passed at 1-45 Hz"),
    "preprocess.reference": ("average", "re-referenced to the average"),
    "preprocess.artifacts": ("iclabel", "ICLabel"),
    "preprocess.reject_uv": ("auto", "twice the median"),
    "bands": ({"low": [5, 9]}, "low (5-9 Hz)"),
    "windows.seconds": ([3, 6], "windows of 3 and 6 s"),
    "windows.overlap": (0.5, "50% overlap"),
    "windows.filter_each": (True, "filtered from each window"),
    "features": (["relative_power"], "ratio of densities"),
    "target.column": ("dx", "outcome was dx"),
    "target.task": ("regression", "we used ridge regression"),
    "target.threshold": (14, "values under 14"),
    "target.per": ("recording", "Each recording had its own outcome"),
    "target.decision": ("most_probable", "without correction for unequal classes"),
    "models.model": ("svm", "support vector machine"),
    "models.name": ("mine", "For mine we used L2-penalised logistic regression"),
    "models.features": ([{"feature": "fuzzy_entropy", "membership": "exponential"}], "exponential membership"),
    "models.bands": (["beta"], "input of linear was PLI in beta (13-30 Hz) only"),
    "models.windows": ([4], "PLI, with windows of 4 s"),
    "models.select.method": ("anova", "by ANOVA"),
    "models.select.repeats": (9, "9 x 5 folds"),
    "models.select.folds": (7, "2 x 7 folds"),
    "models.select.sizes": ([11, 22], "11 and 22 features"),
    "models.select.band": ("theta", "only those in theta"),
    "models.steps": ([{"step": "pca", "components": 3}], "the plug-in step pca (with components 3)"),
    "models.params": ({"alpha": 0.25}, "For linear we fixed alpha at 0.25"),
    "models.space": ({"alpha": {"loguniform": [2, 8]}}, "alpha (2 to 8, on a log scale)"),
    "search.inner_folds": (6, "6 inner folds"),
    "search.objective": ("auc", "scored by AUC"),
    "search.strategy": ("race", "dropping poor trials early"),
    "search.combine": ("average", "main result averages"),
    "evaluation.splits": (["subject", "segment"], "over windows"),
    "evaluation.scheme": ("leave_one_out", "leave-one-subject-out cross"),
    "evaluation.folds": (8, "8-fold"),
    "evaluation.repeats": (4, "4 repeats of 5-fold"),
    "evaluation.group_by": ("site", "leave-one-site-out"),
    "evaluation.keep_together": ("family", "same family were also kept on one side"),
    "evaluation.prevalence": (0.025, "for a prevalence of 2.5%"),
    "evaluation.shuffle_labels": (True, "negative control"),
    "evaluation.adjust_for": (["age", "sex"], "regressed age and sex out"),
    "evaluation.harmonize": ("site", "harmonised across site"),
    "evaluation.learning_curve": ([0.5], "50% of each fold's training subjects"),
    "evaluation.external": ({"Bergen": {"path": "other"}}, "scored once on Bergen"),
}
# The text takes these from what the run did, or they matter only together with another key.
FROM_THE_RUN = {
    "quick", "data.simulate", "data.channels", "target.positive", "preprocess.max_bad_channels", "models.trials",
    "search.trials", "evaluation.covariates", "evaluation.permutations", "evaluation.test_size",
    "evaluation.controls", "differences.correction", "target.range",
}  # fmt: skip
NO_METHOD = {
    "name", "store", "data.path", "data.table", "data.encoding", "data.id_column", "data.max_skipped",
    "data.matrix.channels", "data.matrix.layout", "data.matrix.variable", "windows.store_epochs", "models.resources",
    "data.pattern", "evaluation.describe",
}  # fmt: skip
# test_levels.py, test_norms.py and test_variants.py in tests/pipeline read these in their reports.
OF_A_DESIGN = {"within.column", "within.levels", "within.use", "norms.where", "norms.covariates", "vary"}


def text_of(run):
    return " ".join(methods_paragraphs(run).values())


def with_key(key, value):
    job = section = copy.deepcopy(BASE)
    *parents, last = key.split(".")
    for parent in parents:
        section = section.setdefault(parent, {})
        section = section[0] if isinstance(section, list) else section
    section[last] = value
    return job


def keys_of(annotation, known, prefix=""):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            key = prefix + name
            yield from [key] if key in known else list(keys_of(field.annotation, known, f"{key}.")) or [key]
    for argument in get_args(annotation):
        yield from keys_of(argument, known, prefix)


def test_no_job_key_is_forgotten():
    known = {*DESCRIBED, *FROM_THE_RUN, *NO_METHOD, *OF_A_DESIGN}
    assert set(keys_of(Job, known)) == known, "describe each new key in gadray/report/methods, and list it above"


@pytest.mark.parametrize("key", DESCRIBED)
def test_a_key_shows_in_the_methods_only_when_it_is_set(run_with, key):
    value, words = DESCRIBED[key]
    assert words in text_of(run_with(with_key(key, value)))
    assert words not in text_of(run_with(BASE))


@pytest.mark.parametrize("key", [key for key in DESCRIBED if key.startswith("data.")])
def test_a_simulated_cohort_is_not_said_to_be_read_from_files(run_with, key):
    value, words = DESCRIBED[key]
    job = with_key(key, value)
    job["data"] |= {"path": None, "simulate": {}}
    has_effect = key in ("data.where", "data.missing", "data.scale", "data.max_seconds")
    assert (words in text_of(run_with(job))) == has_effect


def test_only_what_a_model_was_given_is_named(run_with):
    models = [{"model": "tangent_space", "bands": ["alpha1", "alpha2"]}, {"model": "eegnet", "bands": ["beta"]}]
    text = methods_paragraphs(run_with(BASE | {"models": models}))["Features and models"]
    assert "PLI" not in text and "phase lag" not in text and "theta" not in text
    assert "input of tangent_space was covariance in alpha1 (8-10 Hz) and alpha2 (10-13 Hz) only" in text
    assert "input of eegnet was the beta-band signal (13-30 Hz)" in text


def test_bands_are_not_named_for_a_feature_that_has_frequency_bins(run_with):
    text = text_of(run_with(BASE | {"features": ["spectrum"]}))
    assert "log power spectra" in text and "theta" not in text


def test_counts_come_from_the_run(run_with):
    recordings = run_with().table("recordings").copy()
    recordings = recordings.astype({"status": str, "reason": str})
    recordings.loc[0, ["status", "reason"]] = "skipped", "no usable window of 2 s: all were flat"
    recordings.loc[1, "channels_repaired"] = 1
    text = text_of(run_with(recordings=recordings))
    assert "11 simulated EEG recordings of 11 subjects (5 HC and 6 GAD), on 4 channels (F7, F8, T7, T8)" in text
    assert (
        "excluded 1 recording with no usable window" in text
        and "were interpolated" in text
        and " in 1 recording." in text
    )
    assert "in 2 trials" in text and "1 permutation of" in text and "quick run" in text and "(age, sex" in text
    assert "we tuned" not in text_of(run_with(trials=pd.DataFrame()))


def test_the_rounds_and_epochs_that_were_kept_come_from_the_fits(run_with):
    fits = run_with().table("fits")
    fits = fits.assign(rounds=fits["model"].map({"lightgbm": 40, "mlp": 1}).astype(float))
    text = text_of(run_with(BASE | {"models": ["lightgbm", "knn", "mlp"]}, fits=fits))
    assert "kept a median of 40 rounds for lightgbm and 1 epoch for mlp." in text
    assert "Early stopping" not in text_of(run_with(BASE, fits=fits))


def test_a_class_from_a_threshold_is_counted_with_its_column(run_with):
    assert "(6 with group HC and 6 with group GAD)" in text_of(run_with(with_key("target.threshold", 14)))


def test_a_released_run_is_not_credited_with_later_corrections(run_with):
    old = run_with()
    new = run_with(results=old.table("results").assign(fold_std=0.0))
    for words in ("same weight", "within the test folds"):
        assert words in text_of(new) and words not in text_of(old)
    assert "equally common" not in text_of(old)


def test_a_missing_plug_in_leaves_a_gap_and_no_guess(run_with):
    text = text_of(run_with(BASE | {"models": [{"model": "elsewhere", "params": {"depth": 3}}]}))
    assert "the plug-in elsewhere" in text and "to be filled in" in text and "depth at 3" in text and "PLI" not in text


def test_every_built_in_model_and_feature_has_a_description():
    assert set(MODELS.built_in) - {BASELINE} <= set(FAMILIES)
    for entry in (FeatureEntry(feature=name) for name in FEATURES.built_in):
        assert define_feature(entry) != feature_name(entry.feature)


def test_options_are_given_in_words_and_the_tested_features_have_their_bands(run_with):
    views = ["cross_spectrum", {"feature": "spectrum", "normalize": True}, "spectrum"]
    job = BASE | {"models": [{"model": "multiview", "features": views}, {"model": "knn", "features": ["spectrum"]}]}
    paragraphs = methods_paragraphs(run_with(job))
    models = paragraphs["Features and models"]
    assert (
        "True" not in models and models.count("Welch") == 1 and "(2) log power spectra in bins of 1 Hz, less" in models
    )
    assert "input of multiview was all these features" in models and "input of knn was feature (3)" in models
    assert "phase lag index" in paragraphs["Group differences"] and "theta (4-8 Hz)" in paragraphs["Group differences"]


def test_an_egi_net_is_described_by_the_sensors_that_were_read(run_with):
    text = text_of(run_with(with_key("data.montage", "GSN-HydroCel-129")))
    assert "(F7: E33, F8: E122, T7: E45, T8: E108)" in text and "nearest sensor" not in text


def test_a_continuous_targets_range_is_given(run_with):
    assert "m (on a scale from 0 to 30)" in text_of(
        run_with(BASE | {"target": {"column": "m", "task": "regression", "range": [0, 30]}})
    )


def test_a_released_run_cites_conditional_permutations_only_if_it_made_them(run_with):
    added, visits = pd.DataFrame({"covariates": ["age"]}), run_with().table("recordings").assign(subject=["a", "b"] * 6)
    job = with_key("target.per", "recording")
    assert "Spisak" in text_of(run_with(job, added_value=added))
    assert "Spisak" not in text_of(run_with(job, added_value=added, recordings=visits))


@pytest.mark.parametrize(("correction", "words"), [("fdr", "Benjamini"), ("max_t", "Nichols"), ("cluster", "Zalesky")])
def test_group_differences_are_described_as_each_release_computed_them(run_with, correction, words):
    job = with_key("evaluation.adjust_for", ["age"])
    old = methods_paragraphs(run_with(job))["Group differences"]
    assert "ANOVA" in old and "not adjusted for age" in old and "Winkler" not in old
    table = run_with().table("group_differences").assign(p_corrected=0.5)
    run = run_with(job | {"differences": {"correction": correction}}, group_differences=table)
    new = methods_paragraphs(run)["Group differences"]
    assert "also held age" in new and words in new and "ANOVA" not in new


def test_intervals_are_described_as_each_release_computed_them(run_with):
    old = run_with()
    assert "bootstrap over subjects" in text_of(old) and "jackknife" not in text_of(old)
    new = text_of(run_with(results=old.table("results").assign(interval="corrected")))
    assert "jackknife variance over subjects" in new and "bootstrap" not in new


def test_adjustment_and_added_value_are_described_as_each_release_computed_them(run_with):
    job, added = with_key("evaluation.adjust_for", ["age"]), pd.DataFrame({"covariates": ["age"], "model": "auto"})
    results = run_with().table("results").assign(interval="corrected")
    old = text_of(run_with(job, added_value=added))
    new = text_of(run_with(job, added_value=added.assign(test="kernel score"), results=results))
    for words in ("restricted cubic splines", "normal scores", "conditional on age", "kernel score test"):
        assert words in new and words not in old
    assert "Spisak" in old and "Spisak" not in new
