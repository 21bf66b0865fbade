"""Figures of `auto`'s predictions: confusion matrix and ROC, predicted against true, calibration and net benefit."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gadray.cohort.tables.targets import is_control
from gadray.job.schema import AUTO
from gadray.printing import cohort_label, with_interval
from gadray.report.figures.drawing import GREY, Chart, class_styles, line_styles, panels
from gadray.report.run_tables import RunTables, groups, where
from gadray.stats.metrics import WeightedMetrics, predicted_class
from gadray.stats.predictions import numbers

_DASHED: Any = {"color": GREY, "linestyle": "--", "linewidth": 1}
_FALSE_RATES = np.linspace(0, 1, 201)
_DIAGNOSIS_COLUMNS = ("column_group", "column_diagnosis")


def prediction_chart(run: RunTables) -> Chart:
    """Return the confusion matrix and ROC curves, or for a continuous target the predictions against the truth."""
    rows = run.of_auto("predictions")
    values = [f"proba_{name}" for name in run.info.classes] or ["predicted"]
    unit = ["subject", "recording", "start"][: ["subject", "recording", "window"].index(run.unit) + 1]
    units = rows.groupby(["repeat", "fold", *unit, "true"], observed=True)[values].mean().reset_index()
    return _confusion_and_roc(run, units) if run.info.classes else _predicted_against_true(run, units, unit)


def _predicted_against_true(run: RunTables, predictions: pd.DataFrame, unit: list[str]) -> Chart:
    units = predictions.groupby([*unit, "true"], observed=True)["predicted"].agg(["mean", "min", "max"]).reset_index()
    # Much of a severity score can be the diagnosis, which shows when the dots are coloured by it.
    column = next(
        (name for name in run.used if name.lower() in _DIAGNOSIS_COLUMNS and run.used[name].nunique() <= 6), ""
    )
    key = "subject" if run.unit == "subject" else "recording"
    group_of = dict(zip(run.used[key], run.used[column].fillna("unknown").astype(str), strict=True)) if column else {}
    by_group = groups(units.assign(group=[group_of.get(name, "") for name in units[key]]), "group")

    figure, axes = panels(1, 1, 5.2, 4.6)
    panel = axes[0, 0]
    low, high = units[["true", "min"]].min(axis=None), units[["true", "max"]].max(axis=None)
    panel.plot([low, high], [low, high], **_DASHED)
    styles, dots, dense = line_styles(name for name, _ in by_group), [], len(units) > 2000
    for name, rows in by_group:
        if not dense:
            panel.vlines(rows["true"], rows["min"], rows["max"], color=styles[name]["color"], alpha=0.35, linewidth=1)
        look = {"s": 4 if dense else 22, "alpha": 0.85, "linewidths": 0, "rasterized": dense}
        dots.append(panel.scatter(rows["true"], rows["mean"], **look, **styles[name]))
    if column:
        panel.legend(dots, list(styles), fontsize=9)
    panel.set(xlabel=f"true {run.target}", ylabel=f"predicted {run.target}", aspect="equal")
    caption = f"Each dot is a {run.unit}'s out-of-fold prediction. A perfect model would lie on the dashed line."
    if predictions["repeat"].nunique() > 1 and not dense:
        caption += " Bars span the repeats."
    return Chart("predictions", "Predicted against true", caption, figure)


def _confusion_and_roc(run: RunTables, predictions: pd.DataFrame) -> Chart:
    classes = list(run.info.classes)
    probabilities = predictions[[f"proba_{name}" for name in classes]].to_numpy()
    true, counts = numbers(predictions["true"], classes), np.zeros((len(classes), len(classes)))
    np.add.at(counts, (true, predicted_class(probabilities)), 1 / predictions["repeat"].nunique())
    fold = predictions.groupby(["repeat", "fold"]).ngroup().to_numpy()
    curves = {
        name: curve
        for number, name in enumerate(classes)
        if (number or len(classes) > 2)  # Of two classes, only the positive one.
        and (curve := mean_roc(true == number, probabilities[:, number], fold)) is not None
    }

    figure, axes = panels(1, 1 + bool(curves), 9 if curves else 5, 4.1)
    _draw_confusion(axes[0, 0], counts, classes)
    caption = f"The model's out-of-fold predictions per {run.unit}. "
    caption += f"The matrix counts {run.unit}s, as a mean over the repeats, with their share of each true class. "
    if not curves:
        caption += "There is no ROC curve: no test fold holds two classes, and pooling the folds would bias it."
        return Chart("predictions", "Confusion matrix", caption, figure)
    roc = axes[0, 1]
    lines = [
        roc.plot(np.r_[0, _FALSE_RATES], np.r_[0, curves[name]], markevery=25, markersize=4, **style)[0]
        for name, style in class_styles(run.info.classes, curves).items()
    ]
    roc.plot([0, 1], [0, 1], **_DASHED)
    roc.set(xlabel="1 - specificity", ylabel="sensitivity", aspect="equal")
    auc = where(run.of_auto("results"), level=run.level, metric="auc").iloc[0]
    title = f"{'macro AUC' if len(classes) > 2 else 'AUC'} {with_interval(auc)}"
    labels = list(curves)
    if len(classes) > 2:
        areas = [_auc(true == classes.index(name), probabilities[:, classes.index(name)], fold) for name in curves]
        labels = [f"{name}: AUC {area:.2f}" for name, area in zip(curves, areas, strict=True)]
    roc.legend(lines, labels, title=title, loc="lower right", fontsize=9, title_fontsize=9)
    caption += "The ROC curve is the mean of the test folds' curves"
    caption += ", each class against the rest." if len(classes) > 2 else "."
    return Chart("predictions", "Confusion matrix and ROC", caption, figure)


def _auc(positive: NDArray[np.bool_], probability: NDArray[Any], fold: NDArray[Any]) -> float:
    """Return the area under `mean_roc`."""
    both = np.isin(fold, np.intersect1d(fold[positive], fold[~positive]))
    metrics = WeightedMetrics(0 * fold[both], 1, positive[both], np.c_[1 - probability, probability][both], fold[both])
    return float(metrics.scores(["auc"], np.ones((1, 1)))["auc"][0])


def mean_roc(positive: NDArray[np.bool_], score: NDArray[Any], fold: NDArray[Any]) -> NDArray[np.float64] | None:
    """Return the sensitivity at each of 201 false positive rates, or None if no fold has both classes.

    The folds' curves are averaged, each weighted by its number of positive-negative pairs.
    """
    curves, pairs = [], []
    for number in np.unique(fold):
        members, values = positive[fold == number], score[fold == number]
        if members.any() and not members.all():
            rank = np.unique(-values, return_inverse=True)[1]
            true_rate, false_rate = (
                np.r_[0, np.bincount(rank, side).cumsum() / side.sum()] for side in (members, ~members)
            )
            curves.append(np.interp(_FALSE_RATES + 1e-12, false_rate, true_rate))
            pairs.append(members.sum() * (~members).sum())
    return np.average(curves, axis=0, weights=pairs) if curves else None


def _draw_confusion(axes: Any, counts: NDArray[np.float64], classes: list[str]) -> None:
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-12)
    axes.pcolormesh(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), share in np.ndenumerate(shares):
        text = f"{np.round(counts[row, column], 1):g}\n{share:.0%}"
        axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color="white" if share > 0.55 else "black")
    middles = np.arange(len(classes)) + 0.5
    slant = {"rotation": 30, "ha": "right"} if max(map(len, classes)) * len(classes) > 30 else {}
    axes.set_xticks(middles, classes, **slant)
    axes.set_yticks(middles, classes)
    axes.set(xlabel="predicted", ylabel="true", aspect="equal", ylim=(len(classes), 0))


def calibration_charts(run: RunTables) -> Iterator[Chart]:
    """Yield the calibration plot and the decision curve, each with a panel for the main and every external cohort."""
    if cohorts := groups(run.of_each_cohort("calibration_curve"), "cohort"):
        yield _calibration(run, cohorts)
    curves = run.of_each_cohort("decision_curve")
    if len(curves) and len(run.info.classes) > 2:  # Nobody is treated for being a control.
        curves = curves[[not is_control(name) for name in curves["class"]]]
    if cohorts := groups(curves, "cohort"):
        yield _decision_curve(run, cohorts)


def _cohort_panels(run: RunTables, cohorts: list[tuple[str, pd.DataFrame]], width: float) -> tuple[Any, Any]:
    figure, axes = panels(1, len(cohorts), min(10, 0.7 + width * len(cohorts)), 4.3, sharey=True)
    for panel, (cohort, _) in zip(axes[0], cohorts, strict=True):
        if len(cohorts) > 1:
            panel.set_title(cohort_label(cohort, run.job.evaluation.scheme))
    return figure, axes[0]


def _calibration(run: RunTables, cohorts: list[tuple[str, pd.DataFrame]]) -> Chart:
    figure, axes = _cohort_panels(run, cohorts, 4.1)
    for panel, (cohort, rows) in zip(axes, cohorts, strict=True):
        by_class = groups(rows, "class")
        values = rows[["predicted", "observed"]]
        ends = [0, 1] if run.info.classes else [values.min(axis=None), values.max(axis=None)]
        panel.plot(ends, ends, **_DASHED)
        lines, labels = [], []
        for (name, curve), style in zip(by_class, class_styles(run.info.classes, dict(by_class)).values(), strict=True):
            panel.vlines(curve["predicted"], curve["ci_low"], curve["ci_high"], color=style["color"], alpha=0.4)
            lines += panel.plot(curve["predicted"], curve["observed"], markersize=5, linewidth=1.3, **style)
            fit = where(run.table("calibration"), model=AUTO, cohort=cohort, **{"class": name})
            parts = [
                f"{row.metric.replace('brier', 'Brier')} {row.mean:z.2f}"
                for row in fit.dropna(subset="mean").itertuples()
            ]
            labels.append(": ".join(filter(None, [name, ", ".join(parts)])))
        panel.legend(lines, labels, loc="upper center", bbox_to_anchor=(0.5, -0.16), fontsize=8)
        panel.set_xlabel("predicted probability" if run.info.classes else f"predicted {run.target}")
    axes[0].set_ylabel("observed share" if run.info.classes else f"mean true {run.target}")
    caption = (
        f"{run.unit.capitalize()}s are grouped by the model's prediction. Bars are 95% intervals. A "
        "calibrated model lies on "
        "the dashed line, with slope 1 and intercept 0. A slope under 1 means that the predictions are too extreme. "
        "In cross-validation this describes the procedure, not one exported model, which needs an external cohort."
    )
    return Chart("calibration", "Calibration plot", caption, figure)


def _decision_curve(run: RunTables, cohorts: list[tuple[str, pd.DataFrame]]) -> Chart:
    figure, axes = _cohort_panels(run, cohorts, 5)
    top = max(max(rows.filter(["net_benefit", "treat_all", "ci_high"]).max(axis=None) for _, rows in cohorts), 0.01)
    for panel, (_, rows) in zip(axes, cohorts, strict=True):
        by_class, legend = groups(rows, "class"), {}
        for (name, curve), style in zip(by_class, class_styles(run.info.classes, dict(by_class)).values(), strict=True):
            (legend[f"the model, for {name}"],) = panel.plot(
                curve["threshold"], curve["net_benefit"], markevery=0.12, markersize=4, **style
            )
            if "ci_low" in curve:
                band = curve["threshold"], curve["ci_low"], curve["ci_high"]
                panel.fill_between(*band, color=style["color"], alpha=0.15, linewidth=0)
            colour = style["color"] if len(by_class) > 1 else GREY
            (line,) = panel.plot(curve["threshold"], curve["treat_all"], color=colour, linestyle="--", linewidth=1)
            legend.setdefault("treat all", line)
        legend["treat none"] = panel.axhline(0, color="black", linewidth=1)
        panel.set(xlabel="threshold probability", xlim=(0, 1), ylim=(-0.2 * top, 1.1 * top))
    axes[0].set_ylabel("net benefit")
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=min(len(legend), 3), fontsize=9)
    caption = (
        "Net benefit is the share of true positives, less the share of false positives weighted by the threshold's "
        "odds. "
    )
    if "ci_low" in cohorts[0][1]:
        caption += (
            "The band is a 95% interval at each threshold. The model is shown to help where all of the band lies above "
            "both treating all and treating none. "
        )
    else:
        caption += "The curve has no band, so it can lie above both treating all and treating none by chance. "
    if prevalence := run.job.evaluation.prevalence:
        caption += f"It holds for a prevalence of {100 * prevalence:g}%."
    else:
        caption += "It holds for this cohort's prevalence, which in a case-control study is not a clinic's."
    return Chart("decision_curve", "Decision curve", caption, figure)
