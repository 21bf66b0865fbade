"""The methods section's paragraphs on validation, statistics and software.

A store may come from an earlier release, so each sentence follows what the run's own tables show that it did.
"""

from collections.abc import Iterator
from contextlib import suppress

from gadray.errors import InputError
from gadray.job.schema import AUTO
from gadray.models.registry import MODELS
from gadray.printing import counted, importance_name, listed
from gadray.report.run_tables import RunTables, groups, where
from gadray.stats.metrics import metric_name, unit_level
from gadray.validation.outer_fold import IMPORTANCE_SETS

_NADEAU = "Nadeau and Bengio 2003, doi:10.1023/A:1024068626366"
_GCM = "the generalised covariance measure (Shah and Peters 2020, doi:10.1214/19-AOS1857)"
_PAIRED_T = "a paired t-test with the same corrected variance"
_FDR = "the false discovery rate (Benjamini and Hochberg 1995, doi:10.1111/j.2517-6161.1995.tb02031.x)"
_CORRECTIONS = {
    "fdr": f"{_FDR}, with p-values from the flipped statistics pooled over the family or, where that gave a larger p, "
    "over the band (Storey and Tibshirani 2003, doi:10.1073/pnas.1530509100)",
    "max_t": "the largest statistic in each of 1,999 sign flips (Nichols and Holmes 2002, doi:10.1002/hbm.1058)",
    "cluster": "the largest cluster mass in each of 1,999 sign flips. A cluster joined neighbouring electrodes and "
    "bands with uncorrected p < 0.05 (Maris and Oostenveld 2007, doi:10.1016/j.jneumeth.2007.03.024), or connections "
    "with p < 0.01 that share an electrode (the network-based statistic; Zalesky et al. 2010, "
    "doi:10.1016/j.neuroimage.2010.06.041)",
}
_SOURCES = {"acquisition": "facts of acquisition"}
_LIBRARIES = {"python": "Python", "mne": "MNE-Python", "scipy": "SciPy", "scikit-learn": "scikit-learn"}
_MODELS_LIBRARIES = {
    "lightgbm": "LightGBM", "xgboost": "XGBoost", "catboost": "CatBoost", "torch": "PyTorch", "pyriemann": "pyRiemann",
}  # fmt: skip


def validation(run: RunTables) -> Iterator[str]:
    if run.job.target is None:
        return
    yield from _splits(run)
    settings = run.job.evaluation
    if run.job.balanced:
        yield (
            "Class probabilities were corrected for unequal classes from the training data alone, so that they "
            "refer to equally common classes, and the most probable class was then predicted."
        )
    elif run.job.classifies:
        yield "The most probable class was predicted, without correction for unequal classes."
    yield from _adjustment(run)
    if settings.learning_curve:
        shares = listed(f"{share:.0%}" for share in sorted(settings.learning_curve))
        yield f"For the learning curve, the procedure was repeated on {shares} of each fold's training subjects."
    if settings.external:
        yield (
            "For external validation the whole procedure was run on the main cohort, and scored once on "
            f"{listed(settings.external)}, without any refitting."
        )
    if settings.shuffle_labels:
        yield "As a negative control, the labels were shuffled among the subjects beforehand."


def _adjustment(run: RunTables) -> Iterator[str]:
    settings = run.job.evaluation
    if settings.adjust_for:
        yield (
            f"We regressed {listed(settings.adjust_for)} out of the features, with coefficients from the training "
            "subjects (Snoek et al. 2019, doi:10.1016/j.neuroimage.2018.09.074)."
        )
        form = "linear terms" if run.has_old_statistics else "restricted cubic splines with 3 to 5 knots"
        yield f"Numeric covariates entered as {form}."
    if settings.harmonize:
        shrunk = "" if run.has_old_statistics else " with empirical Bayes estimates for the variances alone,"
        yield (
            f"Features were harmonised across {settings.harmonize} with parameters from the training subjects, by "
            f"ComBat (Johnson et al. 2007, doi:10.1093/biostatistics/kxj037){shrunk} or, for covariance matrices, by "
            "re-centring."
        )
    if settings.adjusted_columns and not run.has_old_statistics:
        yield (
            "Features other than matrices were first replaced by their normal scores in the training data, so that "
            "the adjustment could not write a covariate into them (Hamdan et al. 2023, "
            "doi:10.1093/gigascience/giad071)."
        )


def _splits(run: RunTables) -> Iterator[str]:
    settings = run.job.evaluation
    repeated = f"{settings.repeats} repeats of " if settings.repeats > 1 else ""
    scheme = {
        "kfold": f"{repeated}{settings.folds}-fold cross-validation",
        "holdout": f"{counted(settings.repeats, 'holdout split')} with {settings.test_size:.0%} for testing",
        "leave_one_out": "leave-one-subject-out cross-validation",
    }[settings.scheme]
    if "subject" in settings.splits:
        if settings.group_by:
            yield f"Performance was estimated by leave-one-{settings.group_by}-out cross-validation."
        else:
            stratified = "" if settings.scheme == "leave_one_out" else ", stratified by the outcome"
            yield f"Performance was estimated by {scheme}{stratified}."
        yield (
            "All of a subject's data lay on one side of every split, and each "
            f"{run.unit}'s predictions were averaged before scoring."
        )
        if settings.keep_together:
            yield f"Subjects with the same {settings.keep_together} were also kept on one side, inner splits included."
        if run.models and not run.is_first_release:
            yield "Every subject had the same weight in training, whatever the length of their recordings."
    if "segment" in settings.splits:
        also = "also " if len(settings.splits) > 1 else ""
        yield (
            f"We {also}ran {scheme}, split over windows. That puts the same people in training and test data, and "
            "does not estimate performance on new people."
        )


def statistics(run: RunTables) -> Iterator[str]:
    if run.job.target is None:
        return
    constant = "the same probabilities for everyone" if run.job.classifies else "the training median"
    yield f"The primary metric was {metric_name(run.metric)}, compared with a baseline that predicts {constant}."
    within = ""
    if "subject" in run.job.evaluation.splits and not run.is_first_release:
        within = f", except that {'AUC' if run.job.classifies else 'Pearson r'} was computed within the test folds"
    averaged = " and averaged over the repeats" if any(run.fits.get("repeat", ())) else ""
    yield f"Metrics were computed on the pooled out-of-fold predictions{averaged}{within}."
    yield from (*_intervals(run), *_tests(run))


def confounds(run: RunTables) -> list[str]:
    return [*_without_eeg(run), *_added_value(run), *_adjustment_checks(run)]


def further_analyses(run: RunTables) -> list[str]:
    return [*_clinical(run), *_importance(run)] if run.job.target else []


def _intervals(run: RunTables) -> Iterator[str]:
    if run.has_old_statistics:
        yield "Their 95% intervals come from a bootstrap over subjects."
        return
    settings = run.job.evaluation
    over = _clusters(run)
    if settings.group_by:
        over += f" or over values of {settings.group_by}, whichever gave the wider interval"
    yield (
        f"Their 95% confidence intervals used the jackknife variance over {over}, corrected for the overlap of "
        f"training sets ({_NADEAU}){' except on external cohorts' if settings.external else ''}."
    )
    if run.job.classifies:
        yield (
            "Proportions and the AUC were given Wilson intervals at the effective sample size (Brown et al. 2001, "
            "doi:10.1214/ss/1009213286)."
        )
    else:
        yield "Errors were given t intervals on the log scale, and correlations on Fisher's z scale."


def _tests(run: RunTables) -> Iterator[str]:
    """Yield the tests against the baseline, and between the models."""
    settings, comparisons = run.job.evaluation, run.table("comparisons")
    made = comparisons.dropna(subset="p") if len(comparisons) else comparisons
    permuted = where(run.table("permutations"), model=AUTO)
    adjusted = [] if run.has_old_statistics else settings.adjusted_columns
    if len(permuted):
        count = counted(permuted["permutations"].iloc[0], "permutation")
        sites = dict.fromkeys(filter(None, [settings.group_by, settings.harmonize if adjusted else None]))
        labels = "the subjects' labels" + (f" within each {listed(sites)}" if sites else "")
        yield f"For a one-sided permutation test, the whole procedure was repeated on {count} of {labels}."
        if settings.keep_together or _has_repeated_labels(run):
            yield (
                f"Labels were exchanged between whole {_clusters(run)}, and shuffled within each (Winkler et al. 2015, "
                "doi:10.1016/j.neuroimage.2015.05.092)."
            )
        if adjusted and settings.adjust_for:
            yield (
                f"The permutations were conditional on {listed(settings.adjust_for)} (Berrett et al. 2020, "
                "doi:10.1111/rssb.12340)."
            )
        if "label_free_folds" in permuted and permuted["label_free_folds"].iloc[0]:
            yield "In that test, true and permuted labels shared one set of folds, drawn without regard to the labels."
    approximate = where(made, model=AUTO)
    if "test" in approximate:
        approximate = where(approximate, test="bootstrap")
    if len(approximate):
        error = "bootstrap" if run.has_old_statistics else "jackknife"
        lead = "On an external cohort, the" if (approximate["split"] == "external").all() else "The"
        yield (
            f"{lead} gain over the baseline was tested by the larger p-value of a paired t-test with a {error} "
            "standard error, and of a normal approximation to permuting the labels against the fixed predictions."
        )
        if adjusted:
            yield f"The EEG also had to add to {listed(adjusted)}, and the larger p-value of the two tests is given."
    if run.candidates > 1 and run.split == "subject":
        test = f"the corrected resampled t-test ({_NADEAU})"
        yield (
            f"Candidates were compared with each other by {test if run.has_old_statistics else _PAIRED_T}. These "
            "comparisons, and those of each candidate with the baseline, were each corrected by Holm's method."
        )


def _without_eeg(run: RunTables) -> Iterator[str]:
    if len(found := run.table("confounds")):
        sources = (f"the {_SOURCES.get(row.source, row.source)} ({row.predictors})" for row in found.itertuples())
        yield (
            "To look for confounds, we predicted the outcome without EEG, by kernel ridge regression on "
            f"{' and, separately, on '.join(sources)}."
        )
    if len(run.table("confound_tests")):
        clustered = not run.has_old_statistics and (run.job.evaluation.keep_together or _has_repeated_labels(run))
        null = "random sign changes of related observations" if clustered else "permutations"
        yield (
            "Each was also tested singly by the Hilbert-Schmidt independence criterion (Gretton et al. 2005, "
            f"doi:10.1007/11564089_7), against {null} and with Holm's correction."
        )


def _has_repeated_labels(run: RunTables) -> bool:
    """Return whether some subject has several recordings, each with a label of its own."""
    return run.job.per_recording and bool(run.used["subject"].duplicated().any())


def _added_value(run: RunTables) -> Iterator[str]:
    if (added := run.table("added_value")).empty:
        return
    floor = "" if run.has_old_statistics else ", with any score below chance counted as chance"
    yield (
        "The EEG's added value was the gain, on the same folds, when its prediction was added to a model of the "
        f"covariates ({added['covariates'].iloc[0]}){floor}."
    )
    tests = dict(groups(added, "test")) if "test" in added else {"conditional permutation": added}
    for test, rows in tests.items():
        subject = (
            "It was"
            if len(tests) == 1
            else f"For {listed(rows['model'].replace(AUTO, 'the main result').unique())} it was"
        )
        if test == "kernel score":
            yield (
                f"{subject} tested by a kernel score test of the features given the covariates (Liu et al. 2007, "
                f"doi:10.1111/j.1541-0420.2007.00799.x), with 1,999 sign flips of the residuals of whole "
                f"{_clusters(run)}."
            )
        elif _has_repeated_labels(run) or run.job.evaluation.keep_together:
            yield f"{subject} tested by {_GCM}, with a normal approximation over whole {_clusters(run)}."
        else:
            yield (
                f"{subject} tested by {_GCM}, with a normal approximation to conditional permutations (Spisak 2022, "
                "doi:10.1093/gigascience/giac082) whose variance was doubled for the overlap of training sets."
            )


def _adjustment_checks(run: RunTables) -> Iterator[str]:
    if len(checked := run.table("adjustment_checks")):
        yield (
            f"Whether the predictions still followed {listed(checked['covariate'])}, given the outcome, was tested by "
            f"{_GCM}, one-sided and with Holm's correction."
        )


def _clinical(run: RunTables) -> Iterator[str]:
    settings = run.job.evaluation
    if len(run.of_auto("class_pairs")):
        yield "Each pair of classes was scored among its members by the ratio of the two probabilities."
    if len(run.of_auto("calibration")):
        measures = "its slope and intercept"
        if run.job.classifies:
            measures += " and the Brier score, after Platt scaling on each fold's inner predictions"
        yield f"Calibration was assessed by {measures}."
    if len(curve := run.of_auto("decision_curve")):
        band = ", with pointwise 95% intervals" if "ci_low" in curve else ""
        yield (
            "Net benefit was assessed by decision curve analysis (Vickers and Elkin 2006, "
            f"doi:10.1177/0272989X06295361){band}."
        )
    if settings.prevalence:
        yield f"Predictive values and net benefit were computed for {run.prevalence}."
    columns = list(dict.fromkeys(run.of_auto("subgroups").get("covariate", ())))
    if len(run.of_auto("sites")):
        columns = list(dict.fromkeys([*columns, settings.group_by or settings.harmonize]))
    if columns:
        yield f"Performance was also computed within subgroups of {listed(columns)}."
    if "p" in (table := run.table("characteristics")) and table["p"].notna().any():
        yield "The groups' characteristics were compared by Welch's ANOVA, the chi-squared test or Fisher's exact test."


def _importance(run: RunTables) -> Iterator[str]:
    if len(weights := run.table("importance")):
        methods = listed(importance_name(method) for method in weights["method"].unique())
        yield f"Feature importance ({methods}) was computed in each outer fold and averaged over the folds."
    if len(run.tested_importance):
        count = counted(min(run.job.evaluation.permutations, IMPORTANCE_SETS - 1), "permutation")
        multiview = any(entry.model == "multiview" for entry in run.job.models)
        what = (
            "weight (for kernel ridge regression, its squared correlation with the output)" if multiview else "weight"
        )
        yield (
            f"Each feature's {what} was standardised, and tested against the largest such value in each of {count} of "
            "the labels (Nichols and Holmes 2002, doi:10.1002/hbm.1058)."
        )


def group_differences(run: RunTables) -> Iterator[str]:
    table = run.table("group_differences")
    yield from _linear_model(run) if "p_corrected" in table else _released_differences(run)
    if len(where(run.table("checks"), check="lengths")):
        yield "As the amount of signal differed with the outcome, these tests used only each recording's start."


def _linear_model(run: RunTables) -> Iterator[str]:
    settings, correction = run.job.evaluation, run.job.differences.correction
    terms = list(dict.fromkeys([*settings.adjusted_columns, *filter(None, [settings.group_by])]))
    held = f" that also held {listed(terms)}" if terms else ""
    yield f"Each {unit_level(run.job)}'s mean value was related to the outcome in a linear model{held}."
    if settings.adjust_for:
        yield "Numeric covariates entered as natural cubic splines, or as lines with under 30 independent subjects."
    if any(run.table("group_differences").get("paired", ())):
        yield "Classes were compared within subjects."
    yield (
        "The test statistic used the larger of the heteroscedasticity-robust variance and the classical one, the "
        "latter raised by the mean ratio of the two in the feature or the band. Its null "
        f"distribution came from flipping the signs of the null model's residuals for whole {_clusters(run)} (Winkler "
        "et al. 2014, doi:10.1016/j.neuroimage.2014.01.060)."
    )
    yield (
        "Each feature, at each window length, was one family of tests over all its bands and electrodes or "
        f"connections, corrected by {_CORRECTIONS[correction]}."
    )
    if len(run.table("group_contrasts")):
        family = "all pairs in one family" if correction == "fdr" else "Bonferroni's correction over the pairs"
        yield f"Each pair of classes was also tested, with {family}."
    effect = "Hedges' g on the residual standard deviation" if run.job.classifies else "partial correlations"
    if len(run.info.classes) > 2:
        effect = f"partial eta squared and, for pairs, {effect}"
    yield f"Effect sizes are {effect}, with uncorrected 95% intervals from sandwich standard errors."


def _released_differences(run: RunTables) -> Iterator[str]:
    """Yield the tests of release 1.1 and earlier."""
    test = f"{'one-way ANOVA' if run.job.classifies else 'Pearson correlation'} on {unit_level(run.job)} means"
    if _has_repeated_labels(run):
        test = "regression on recording means, with standard errors clustered by subject"
    yield f"Each value was related to the outcome by {test}."
    yield f"All features, bands and electrodes of one window length were one family of tests, corrected by {_FDR}."
    if columns := run.job.evaluation.adjusted_columns:
        yield f"These tests were not adjusted for {listed(columns)}."


def _clusters(run: RunTables) -> str:
    """Return the units that count as independent."""
    family = run.job.evaluation.keep_together
    return f"groups of subjects with one {family}" if family else "subjects"


def software(run: RunTables) -> Iterator[str]:
    info, used = run.info, set()
    for entry in run.job.models:
        with suppress(InputError, ImportError):  # A plug-in may not be installed here.
            used |= set(MODELS.load(entry.model).libraries or ())
    names = _LIBRARIES | {key: name for key, name in _MODELS_LIBRARIES.items() if key in used}
    libraries = listed(f"{name} {info.packages[key]}" for key, name in names.items() if key in info.packages)
    gadray = f"gadray {info.packages.get('gadray', '')}".strip()
    yield f"The analysis used {gadray} with seed {info.job.seed}{f', and {libraries}' if libraries else ''}."
    if info.quick:
        yield "This was a quick run, on part of the data and with every model at its smallest size."
