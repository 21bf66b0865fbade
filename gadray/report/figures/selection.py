"""Figures of the features that feature selection kept: how many of each kind, where they lie, and their values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.patches import Patch

from gadray.io.electrodes import region
from gadray.report.figures.drawing import BLUE, Chart, line_styles, panels
from gadray.report.figures.group_maps import head_grid, in_panels
from gadray.report.figures.topomaps import colour_scale, project_electrodes, with_electrodes
from gadray.report.run_tables import RunTables, groups, where
from gadray.report.wording import feature_name

_USUALLY = 0.5
_ITEM = ["feature", "band", "item"]
_MAX_PANELS = 8


def selection_charts(run: RunTables) -> Iterator[Chart]:
    """Yield the figures of the model that selected the most features. Models of one band keep only part of those."""
    selected = run.at_window(run.table("selected"))
    if selected.empty:
        return
    model, rows = max(groups(selected, "model"), key=lambda group: len(group[1]))
    window = rows["window"].iloc[0]
    yield _counts(model, where(run.table("selected_counts"), model=model, window=window, split=run.split))
    folds = len(where(run.fits, model=model, window=window))
    shares = (rows.groupby(_ITEM, observed=True).size() / folds).rename("share").reset_index()
    order = {band: place for place, band in enumerate(run.job.band_edges)}
    shares = shares.iloc[np.argsort([order.get(band, len(order)) for band in shares["band"]], kind="stable")]
    electrodes = project_electrodes(run.info.channels)
    usual = with_electrodes(shares[shares["share"] >= _USUALLY], electrodes)
    if usual.empty:
        return
    usual = in_panels(run.job, usual)
    yield _maps(run, model, usual, electrodes)
    pairs, means = usual[usual["first"] != usual["second"]], where(run.table("group_means"), window=window)
    if run.info.classes and len(pairs) and len(means):
        commonest = pairs["feature"].mode().iloc[0]
        if len(values := where(pairs, feature=commonest).merge(means, on=_ITEM)):
            yield _strengths(run, commonest, values)


def _counts(model: str, counts: pd.DataFrame) -> Chart:
    by_key = groups(counts, "by")
    figure, axes = panels(1, len(by_key), 9, 1.3 + 0.26 * max(len(rows) for _, rows in by_key))
    for panel, (key, rows) in zip(axes[0], by_key, strict=True):
        places = np.arange(len(rows))
        panel.barh(places, rows["count"], color=BLUE, height=0.65)
        panel.set_yticks(places, [feature_name(name) if key == "feature" else name for name in rows["name"]])
        panel.bar_label(
            panel.containers[0],
            [f"{c:.3g} of {a:g}" for c, a in rows[["count", "available"]].to_numpy()],
            padding=3,
            fontsize=8,
        )
        panel.set(
            title=f"by {'family' if key == 'feature' else key}",
            xlabel="features selected",
            ylim=(len(rows) - 0.4, -0.6),
        )
        panel.margins(x=0.4)
    caption = f"The number of features that {model} selected, as a mean over the folds, and the number available."
    return Chart("selected_counts", "Selected features by family, band and region", caption, figure)


def _maps(run: RunTables, model: str, usual: pd.DataFrame, electrodes: dict[str, Any]) -> Chart:
    features, titles = groups(usual, "feature"), list(usual["panel"].unique())
    grid = head_grid(run.job, electrodes, [feature_name(feature) for feature, _ in features], titles)
    scale = colour_scale("viridis_r", _USUALLY, 1)
    for row, (_, rows) in enumerate(features):
        for column, title in enumerate(titles):
            part, at = where(rows, panel=title), grid.at(row, column)
            own = part["first"] == part["second"]
            edges = [(pair.first, pair.second, pair.share, True) for pair in part[~own].itertuples()]
            grid.edges(at, edges, scale, labelled=column == 0 and not own.any())
            grid.discs(at, part[own].groupby("first")["share"].max().to_dict(), scale)
            grid.note(at, f"{len(part)} selected")
    grid.colour_bars((scale, "share of folds"))
    caption = (
        f"The electrodes and pairs that {model} selected in at least half of the folds. "
        "Each fold selected on its own training data."
    )
    return Chart("selected_maps", "Selected features on the head", caption, grid.figure)


def _strengths(run: RunTables, feature: str, values: pd.DataFrame) -> Chart:
    """Return each class's mean over the selected pairs that touch each region, in each band."""
    touched = [
        sorted({region(first), region(second)}) for first, second in zip(values["first"], values["second"], strict=True)
    ]
    values = values.assign(region=touched).explode("region")
    regions, classes, by_band = sorted(set(values["region"])), run.info.classes, groups(values, "panel")[:_MAX_PANELS]
    figure, axes = panels(1, len(by_band), min(10, 3 + 1.8 * len(by_band)), 3.2, sharey=True)
    styles, width = line_styles(classes), 0.8 / len(classes)
    for panel, (title, rows) in zip(axes[0], by_band, strict=True):
        for place, name in enumerate(classes):
            means = where(rows, group=name).groupby("region")["mean"].mean().reindex(regions)
            panel.bar(np.arange(len(regions)) - 0.4 + (place + 0.5) * width, means, width, color=styles[name]["color"])
        panel.set_xticks(range(len(regions)), regions, rotation=45, ha="right", fontsize=8)
        panel.set_title(title, fontsize=9)
    axes[0, 0].set_ylabel(f"mean {feature_name(feature)}")
    figure.legend([Patch(color=styles[name]["color"]) for name in classes], classes, loc="outside right center")
    caption = (
        "Each class's mean over the pairs that were selected in at least half of the folds and touch the region. "
        "The pairs were selected for telling the classes apart, so the differences are optimistic."
    )
    return Chart("selected_strengths", "Strength of the selected connections by region", caption, figure)
