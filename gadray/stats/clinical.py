"""What TRIPOD+AI asks of a prediction model: predictive values, calibration, net benefit, participants, subgroups."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import optimize, special, stats

from gadray.stats.calibration import calibrate, fit_calibration
from gadray.stats.intervals import Estimate, Sampling, estimate, mean_error, on_scale, proportion, proportion_limits
from gadray.stats.metrics import Floats, WeightedMetrics, predicted_class, rows_of_each
from gadray.stats.predictions import Predictions

THRESHOLDS = np.arange(1, 100) / 100
_NEWTON_STEPS = 25
_NORMAL_VARIANCE_OF_SQUARES = 2.0
"""The Brier score's least, as for RMSE. A cohort in which the model learns little has almost none of its own."""
EVERYONE = "all"
_MOST_LEVELS = 12
_MOST_CODES = 4  # A numeric column with so few values, such as sex as 1 and 2, is categorical.
_TERTILES_FROM = 90


def class_metrics(
    predictions: Predictions, classes: Sequence[str], sampling: Sampling, prevalence: float | None = None
) -> list[dict[str, Any]]:
    """Return each class's sensitivity, specificity and predictive values, against the other classes.

    The predictive values hold for the cohort's own share of the class or for this `prevalence`: that of the second
    of two classes, or of each class in turn.
    """
    rates = [
        WeightedMetrics(part.subject, len(sampling.family), part.true, part.predicted).class_rates(sampling.weights)
        for part in predictions.repeats()
    ]
    decided, rows = predicted_class(predictions.predicted), []
    for label, name in enumerate(classes):
        member, called = predictions.true == label, decided == label
        cases = {"sensitivity": member, "specificity": ~member, "ppv": called, "npv": ~called}
        found = {}
        for metric, counted in cases.items():
            values = np.array([repeat[metric][label] for repeat in rates])
            count = sampling.count if metric in ("ppv", "npv") else sampling.cases
            found[metric] = proportion(values, sampling, count(predictions, counted))
        columns, share = {metric: value.columns() for metric, value in found.items()}, float(member.mean())
        if prevalence is not None:
            share = 1 - prevalence if (label, len(classes)) == (0, 2) else prevalence
            sensitivity, specificity = found["sensitivity"], found["specificity"]
            columns["ppv"] = _predictive_value(sensitivity, specificity, share)
            columns["npv"] = _predictive_value(specificity, sensitivity, 1 - share)
        rows += [{"class": name, "metric": metric} | row | {"prevalence": share} for metric, row in columns.items()]
    return rows


def class_pairs(
    predictions: Predictions, classes: Sequence[str], sampling: Sampling, within_folds: bool
) -> list[dict[str, Any]]:
    """Return how well the model tells each two classes apart, among their members and by their two probabilities."""
    rows = []
    for pair in itertools.combinations(range(len(classes)), 2):
        part = predictions.take(np.isin(predictions.true, pair))
        if len(np.unique(part.true)) < 2:
            continue
        both = part.predicted[:, pair] + 1e-300
        part = replace(part, true=(part.true == pair[1]).astype(int), predicted=both / both.sum(axis=1, keepdims=True))
        scores = estimate(part, ["balanced_accuracy", "auc"], sampling.among(part.subject), within_folds=within_folds)
        names = {"first": classes[pair[0]], "second": classes[pair[1]], "n": len(np.unique(part.unit))}
        rows += [names | {"metric": metric} | value.columns() for metric, value in scores.items()]
    return rows


def paired_accuracy(recordings: Predictions, sampling: Sampling) -> Estimate | None:
    """Return how often two recordings of one person, of different classes, are put the right way round.

    Each person counts once, and a tie counts half. None unless most people have recordings of several classes.
    """
    values = []
    for part in recordings.repeats():
        right, counted = np.zeros((2, len(sampling.family)))
        for rows in (people := rows_of_each(part.subject)):
            true = part.true[rows]
            logs = np.log(np.maximum(part.predicted[rows][:, true], 1e-300))  # (recording, whose class it is given)
            margins = (logs.diagonal()[:, None] + logs.diagonal() - logs - logs.T)[true[:, None] != true]
            if len(margins):
                subject = part.subject[rows[0]]
                right[subject], counted[subject] = np.mean((np.sign(margins.round(6)) + 1) / 2), 1
        if 2 * counted.sum() <= len(people):
            return None
        with np.errstate(invalid="ignore"):
            values.append(sampling.weights @ right / (sampling.weights @ counted))
    return proportion(np.array(values), sampling, len(np.unique(sampling.family[counted > 0])))


def recalibrated(predictions: Predictions, inner: Predictions) -> Predictions:
    """Return probabilities as an exported model gives them, with Platt's scaling learnt inside each fold."""
    probabilities = np.empty_like(predictions.predicted)
    for rows in rows_of_each(predictions.fold_numbers()):
        part = inner.take((inner.repeat == predictions.repeat[rows[0]]) & (inner.fold == predictions.fold[rows[0]]))
        weights = fit_calibration(part.predicted, part.true, len(np.unique(part.subject)))
        probabilities[rows] = calibrate(predictions.predicted[rows], weights)
    return replace(predictions, predicted=probabilities)


def calibration(predictions: Predictions, classes: Sequence[str], sampling: Sampling) -> list[dict[str, Any]]:
    """Return the calibration slope and intercept and, for classes, the Brier score, on all repeats' rows together.

    The slope is that of the outcome regressed on the prediction: logistic on the log-odds, or linear for a continuous
    target. The intercept is calibration-in-the-large: that of the same regression with the slope held at 1.
    """
    weights, rows = _row_weights(predictions, sampling), []
    for name, observed, predicted in _outcomes(predictions, classes):
        if classes:
            log_odds = special.logit(predicted.clip(1e-6, 1 - 1e-6))
            values = {
                "slope": _logistic_fit(observed, np.c_[log_odds, np.ones(len(log_odds))], 0.0, weights),
                "intercept": _logistic_fit(observed, np.ones((len(log_odds), 1)), log_odds, weights),
            }
        else:
            values = {
                "slope": _linear_slope(observed, predicted, weights),
                "intercept": weights @ (observed - predicted),
            }
        found = {metric: on_scale(each[None], sampling) for metric, each in values.items()}
        if classes:
            squares = (weights @ (observed - predicted) ** 2)[None]
            brier = mean_error(squares, sampling, sampling.count(predictions), _NORMAL_VARIANCE_OF_SQUARES)
            found["brier"] = replace(brier, interval=(brier.interval[0], float(np.minimum(brier.interval[1], 1))))
        rows += [{"class": name, "metric": metric} | value.columns() for metric, value in found.items()]
    return rows


def calibration_curve(predictions: Predictions, classes: Sequence[str], sampling: Sampling) -> list[dict[str, Any]]:
    """Return the mean outcome in each of 3 to 10 quantile bins of the prediction, with its interval."""
    units, rows = len(np.unique(predictions.unit)), []
    for name, observed, predicted in _outcomes(predictions, classes):
        edges = np.quantile(predicted, np.linspace(0, 1, min(max(units // 15, 3), 10) + 1)[1:-1])
        for members in rows_of_each(np.searchsorted(edges, predicted)):
            own = sampling.among(predictions.subject[members])
            values = (_row_weights(predictions.take(members), own) @ observed[members])[None]
            # Repeats score the same units again, which adds no evidence.
            share = len(members) / len(predicted)
            families = len(np.unique(sampling.family[predictions.subject]))
            mean = proportion(values, own, max(share * families, 1)) if classes else on_scale(values, own)
            point = {"predicted": predicted[members].mean(), "observed": mean.mean, "n": max(round(share * units), 1)}
            rows.append({"class": name} | point | {"ci_low": mean.interval[0], "ci_high": mean.interval[1]})
    return rows


def decision_curve(
    predictions: Predictions, classes: Sequence[str], sampling: Sampling, prevalence: float | None = None
) -> list[dict[str, Any]]:
    """Return Vickers and Elkin's net benefit (doi:10.1177/0272989X06295361) of the model and of treating everyone.

    It holds for the cohort's own share of the class, or for this `prevalence`, which the probabilities must then
    reflect. The band is a 95% interval at each threshold, for that share.
    """
    rows = []
    for name, observed, predicted in _outcomes(predictions, classes):
        member, treated = observed == 1, predicted[:, None] >= THRESHOLDS
        repeats = [each for each in rows_of_each(predictions.repeat) if 0 < member[each].sum() < len(each)]
        if not repeats:
            continue
        share = prevalence or float(member.mean())
        harm = (1 - share) * THRESHOLDS / (1 - THRESHOLDS)
        # Net benefit is linear in a weighted mean of sensitivity and specificity, which is a proportion.
        weight = share / (share + harm)
        sensitivity, false = (
            np.array([_row_weights(predictions.take(each), sampling) @ treated[each] for each in of_class])
            for of_class in ([each[side[each]] for each in repeats] for side in (member, ~member))
        )
        right = weight * sensitivity + (1 - weight) * (1 - false)
        cases, others = sampling.count(predictions, member), sampling.count(predictions, ~member)
        limits = proportion_limits(right, sampling, 1 / (weight**2 / cases + (1 - weight) ** 2 / others))
        benefit, low, high = (share + harm) * np.array([right[:, 0].mean(axis=0), *limits]) - harm
        columns = {"threshold": THRESHOLDS, "net_benefit": benefit.round(14), "treat_all": (share - harm).round(14)}
        columns |= {"ci_low": low, "ci_high": high}
        rows += [
            {"class": name} | dict(zip(columns, values, strict=True)) | {"prevalence": share}
            for values in zip(*columns.values(), strict=True)
        ]
    return rows


def at_prevalence(predictions: Predictions, shares: Floats, prevalence: float) -> Predictions:
    """Return each class's probability against the rest where it has this prevalence, from where it has `shares`."""
    odds_ratio = prevalence / (1 - prevalence) * (1 - shares) / np.maximum(shares, 1e-12)
    shifted = predictions.predicted * odds_ratio
    return replace(predictions, predicted=shifted / (shifted + 1 - predictions.predicted))


def _predictive_value(sensitivity: Estimate, specificity: Estimate, prevalence: float) -> dict[str, float]:
    """Return the PPV by Bayes' rule, with limits that are recovered from those of the two rates.

    At the true PPV, the true positives times 1 - PPV equal the false positives times PPV. The interval holds the
    values at which that difference may be 0, by Zou and Donner's square-and-add method (doi:10.1002/sim.3095).
    """
    true, false = prevalence * sensitivity.mean, (1 - prevalence) * (1 - specificity.mean)
    if not true + false > 0:
        return dict.fromkeys(("mean", "ci_low", "ci_high"), math.nan)

    def limit(upper: int) -> float:
        true_margin = prevalence * (sensitivity.interval[upper] - sensitivity.mean)
        false_margin = (1 - prevalence) * (specificity.interval[upper] - specificity.mean)

        def difference(value: float) -> float:
            margin = math.hypot(true_margin * (1 - value), false_margin * value)
            return true * (1 - value) - false * value + (margin if upper else -margin)

        low, high = 1e-9, 1 - 1e-9
        return 0.0 if difference(low) <= 0 else 1.0 if difference(high) >= 0 else optimize.brentq(difference, low, high)

    return {"mean": true / (true + false), "ci_low": limit(0), "ci_high": limit(1)}


def _row_weights(predictions: Predictions, sampling: Sampling) -> Floats:
    """Return weights (row of the sampling's, row of the predictions) that give means. NaN where nobody is left."""
    weights = sampling.weights[:, predictions.subject]
    with np.errstate(invalid="ignore"):
        return weights / weights.sum(axis=1, keepdims=True)


def _outcomes(predictions: Predictions, classes: Sequence[str]) -> list[tuple[str, Floats, Floats]]:
    """Return (class, outcome, prediction): for the positive class of two, each of more, or a continuous target."""
    if not classes:
        return [("", predictions.true, predictions.predicted)]
    return [
        (classes[label], (predictions.true == label).astype(np.float64), predictions.predicted[:, label])
        for label in ([1] if len(classes) == 2 else range(len(classes)))
    ]


def _linear_slope(observed: Floats, predicted: Floats, weights: Floats) -> Floats:
    y, p = observed - observed[0], predicted - predicted[0]
    variance = weights @ p**2 - (weights @ p) ** 2
    variance[variance <= 1e-11 * (weights @ p**2)] = np.nan
    return (weights @ (y * p) - (weights @ y) * (weights @ p)) / variance


def _logistic_fit(observed: Floats, x: Floats, offset: Floats | float, weights: Floats) -> Floats:
    """Return the first coefficient of a logistic regression under each row of `weights`, by Newton's method.

    It is NaN where no finite estimate exists, as when the prediction separates the classes perfectly. The rows after
    the first take one step from its estimate: the one-step jackknife, which stays finite.
    """
    size = x.shape[1]
    products = (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)

    def steps(coefficients: Floats, counted: Floats) -> Floats:
        fitted = special.expit(x @ coefficients + offset)
        information = (counted @ (products * (fitted * (1 - fitted))[:, None])).reshape(-1, size, size)
        gradient = counted @ (x * (observed - fitted)[:, None])
        return np.linalg.solve(information + 1e-14 * np.eye(size) * (1 + information), gradient[..., None])[..., 0]

    coefficients = np.zeros(size)
    for _ in range(_NEWTON_STEPS if size == 1 or np.ptp(x[:, 0]) > 1e-4 else 0):
        step = steps(coefficients, weights[:1])[0]
        coefficients += step / max(abs(step).max() / 2, 1)
        if abs(step).max() <= 1e-5:
            return coefficients[0] + steps(coefficients, np.nan_to_num(weights))[:, 0]
    return np.full(len(weights), np.nan)


def characteristics(
    variables: pd.DataFrame,
    group: NDArray[Any],
    names: Sequence[str],
    continuous: Sequence[str] = (),
    independent: bool = True,
) -> list[dict[str, Any]]:
    """Return the rows of a paper's Table 1: each variable for everyone, and in each group that `names` lists.

    p compares the groups, by Welch's ANOVA (for two groups, Welch's t-test) or by the chi-squared test, for which
    Fisher's exact test stands in where a 2 x 2 table expects a count under 5. It is NaN unless the rows are
    `independent`. The variables in `continuous` are never taken for codes.
    """
    groups = [(name, group == name) for name in names if np.any(group == name)]
    rows = []
    for variable, column in variables.items():
        numeric = variable in continuous or not is_categorical(column)
        values = column if numeric else as_levels(column)
        known = [values[members].dropna() for _, members in groups]
        p = (_welch_p(known) if numeric else _table_p(known)) if independent and len(groups) > 1 else math.nan
        for level in [""] if numeric else sorted(values.dropna().unique()):
            for name, members in [(EVERYONE, np.ones(len(values), dtype=bool)), *groups]:
                part = values[members]
                row = {"variable": variable, "level": level, "group": name, "n": len(part), "p": p}
                row["missing"] = int(part.isna().sum())
                if numeric:
                    row |= dict(zip(("q1", "median", "q3"), part.quantile([0.25, 0.5, 0.75]), strict=True))
                    row |= {"mean": part.mean(), "sd": part.std()}
                rows.append(row if numeric else row | {"count": (part == level).sum()})
    return rows


def subgroup_results(
    covariates: pd.DataFrame, predictions: Predictions, sampling: Sampling, pooled: bool
) -> list[dict[str, Any]]:
    """Return the metrics within each subgroup of each covariate, the headline metric first.

    `baseline` is the headline metric of the best constant for that subgroup. AUC and r compare within folds, unless
    the predictions may be `pooled`.
    """
    return [
        {"covariate": covariate, "level": level} | row
        for covariate, column in covariates.items()
        for level, members in _subgroups(column)
        for row in _scores(predictions.take(members[predictions.unit]), sampling, pooled)
    ]


def site_results(site: pd.Series, predictions: Predictions, sampling: Sampling, pooled: bool) -> list[dict[str, Any]]:
    """Return the metrics at each site, as `subgroup_results` does. `sd` is each metric's spread over the sites.

    A site that was left out is an external cohort to its fold's model, and has the interval of one.
    """
    sampling = sampling if sampling.site is None else replace(sampling, overlap=0.0)
    rows = [
        {"site": name} | row
        for name in sorted(site.unique())
        for row in _scores(predictions.take((site == name).to_numpy()[predictions.unit]), sampling, pooled)
    ]
    spread = pd.DataFrame(rows).groupby("metric")["mean"].std()
    return [row | {"sd": spread[row["metric"]]} for row in rows]


def _scores(part: Predictions, sampling: Sampling, pooled: bool) -> list[dict[str, Any]]:
    if not len(part.unit):
        return []
    metrics = ["mae", "pearson"]
    if part.classes:
        metrics = ["balanced_accuracy", "auc", *(["recall", "specificity"] if part.classes == 2 else ["accuracy"])]
    estimates = estimate(part, metrics, sampling.among(part.subject), within_folds=not pooled)
    rows = [
        {"n": len(np.unique(part.unit)), "metric": metric} | value.columns() | {"baseline": math.nan}
        for metric, value in estimates.items()
    ]
    if not part.classes:
        rows[0]["baseline"] = float(abs(part.true - np.median(part.true)).mean())
    elif len(np.unique(part.true)) == part.classes:
        rows[0]["baseline"] = 1 / part.classes
    else:  # The mean recall of fewer classes is not comparable with that of the other subgroups.
        rows[0] |= dict.fromkeys(("mean", "ci_low", "ci_high"), math.nan)
    return rows


def _subgroups(column: pd.Series) -> Iterator[tuple[str, NDArray[np.bool_]]]:
    """Yield each subgroup's name and mask: by level, or for a number by halves or, from 90 units, by thirds."""
    if is_categorical(column):
        column = as_levels(column)
        for level in sorted(column.dropna().unique()):
            yield level, (column == level).to_numpy()
    else:
        shares = [1 / 3, 2 / 3] if column.count() >= _TERTILES_FROM else [1 / 2]
        for low, high in itertools.pairwise([-math.inf, *column.quantile(shares, interpolation="lower"), math.inf]):
            values = column.where((column > low) & (column <= high))
            if values.count():
                yield f"{values.min():g} to {values.max():g}", values.notna().to_numpy()
    if column.isna().any():
        yield "missing", column.isna().to_numpy()


def is_categorical(column: pd.Series) -> bool:
    if not pd.api.types.is_numeric_dtype(column):
        return True
    values = column.dropna()
    return bool(
        values.nunique() <= min(_MOST_CODES, len(values) / 2) and values.between(0, 9).all() and not (values % 1).any()
    )


def as_levels(column: pd.Series) -> pd.Series:
    """Return the column as text, with NaN for a missing value. Past 12 levels, the rarest are joined as "other"."""
    if pd.api.types.is_numeric_dtype(column):
        return column.map("{:g}".format, na_action="ignore").astype(object)
    text = column.astype(object).where(column != "").map(lambda value: value.replace("\n", " and "), na_action="ignore")
    counts = text.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    return text.mask(text.isin(counts.index[_MOST_LEVELS - 1 :]), "other") if len(counts) > _MOST_LEVELS else text


def _welch_p(groups: list[pd.Series]) -> float:
    """Return the p-value of Welch's ANOVA. It is undefined for a constant group, where Kruskal-Wallis stands in."""
    if min(map(len, groups)) < 2 or pd.concat(groups).nunique() < 2:
        return math.nan
    if min(group.nunique() for group in groups) < 2:
        return float(stats.kruskal(*groups).pvalue)
    return float(stats.f_oneway(*groups, equal_var=False).pvalue)


def _table_p(groups: list[pd.Series]) -> float:
    table = pd.DataFrame([group.value_counts() for group in groups if len(group)]).fillna(0).to_numpy(np.int64)
    if min(table.shape) < 2:
        return math.nan
    test = stats.chi2_contingency(table)
    return float((stats.fisher_exact(table) if table.shape == (2, 2) and test.expected_freq.min() < 5 else test).pvalue)
