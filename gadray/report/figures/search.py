"""Figures of the hyperparameter search and of joint feature selection."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gadray.report.figures.drawing import BLUE, GREY, VERMILION, Chart, panels
from gadray.report.run_tables import RunTables
from gadray.stats.headline import metric_name
from gadray.stats.metrics import higher_is_better

_PER_ROW = 4


def search_charts(run: RunTables) -> Iterator[Chart]:
    """Yield the figure of the trials and the selection curve, each if the run has its table."""
    if len(trials := run.at_window(run.store.trials(run.info.id))):
        yield _trials(run, trials)
    if len(curves := run.at_window(run.store.selection_curve(run.info.id))):
        yield _selection_curves(run, curves)


def _trials(run: RunTables, trials: pd.DataFrame) -> Chart:
    figure, by_model = _model_panels(run, trials, "trial")
    for axes, rows in by_model:
        scores = rows.pivot(index="trial", columns=["repeat", "fold"], values="score")
        best = (scores.cummax() if higher_is_better(run.info.job.objective) else scores.cummin()).ffill()
        axes.scatter(rows["trial"] + 1, rows["score"], color=GREY, s=9, alpha=0.45, linewidths=0)
        axes.plot(best.index + 1, best.mean(axis=1), color=BLUE, linewidth=2)
    caption = "Dots are trials, scored on the inner folds. The line is the best so far, averaged over the outer folds."
    if failed := (trials["status"] == "failed").sum():
        caption += f" Of these trials {failed} failed: store.trials() gives the reasons."
    return Chart("trials", "The search's trials", caption, figure)


def _selection_curves(run: RunTables, curves: pd.DataFrame) -> Chart:
    figure, by_model = _model_panels(run, curves, "features kept")
    for axes, rows in by_model:
        scores = rows.pivot(index="size", columns=["repeat", "fold"], values="score")
        axes.plot(scores.index, scores, color=GREY, linewidth=0.7, alpha=0.5)
        axes.plot(scores.index, scores.mean(axis=1), color=BLUE, linewidth=2)
        axes.scatter(*rows.loc[rows["chosen"], ["size", "score"]].T.to_numpy(), color=VERMILION, s=22, zorder=3)
    caption = (
        "The ensemble's score inside each outer fold's training data (grey), their mean (blue) and the size that "
        "each fold kept (dots). The features were ranked on the same data, so these scores are optimistic."
    )
    return Chart("selection", "Score against the number of features", caption, figure)


def _model_panels(run: RunTables, table: pd.DataFrame, xlabel: str) -> tuple[Figure, list[tuple[Any, pd.DataFrame]]]:
    """Return a figure with one labelled panel per model, and each panel with that model's rows."""
    groups = list(table.groupby("model", sort=False))
    columns = min(len(groups), _PER_ROW)
    lines = math.ceil(len(groups) / columns)
    figure, grid = panels(lines, columns, max(5, 2.2 * columns + 0.6), 2.5 * lines + 0.3, sharey=True)
    for axes in grid.flat[len(groups) :]:
        axes.set_axis_off()
    for axes in grid[:, 0]:
        axes.set_ylabel(f"inner {metric_name(run.info.job.objective)}")
    for axes, (model, rows) in zip(grid.flat, groups, strict=False):
        axes.set(title=f"{model}, {rows['window'].iloc[0]:g} s", xlabel=xlabel)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure, [(axes, rows) for axes, (_, rows) in zip(grid.flat, groups, strict=False)]
