"""Figures of feature importance: by view, band and region, and on the head."""

import math
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gadray.report.figures.drawing import BLUE, Chart, panels
from gadray.report.figures.group_maps import head_grid, in_panels
from gadray.report.figures.topomaps import colour_scale, electrode_means, project_electrodes, with_electrodes
from gadray.report.run_tables import RunTables, groups, where
from gadray.report.wording import feature_name
from gadray.stats.importance import summarise

_MAX_MODELS = 6
_MAX_MAPPED_MODELS = 2
_EDGES = 10
_MAX_PANELS = 14
_METHOD_NAMES = {"shap": "SHAP", "grad_ram": "Grad-RAM", "grad_cam": "Grad-CAM"}


def importance_charts(run: RunTables) -> Iterator[Chart]:
    """Yield the bars and the maps of importance, if any model explains itself."""
    weights = run.at_window(run.table("importance"))
    if weights.empty:
        return
    # The models that auto chose most often come first, so that a limit on their number cannot hide them.
    chosen = run.fits["chosen_model"].value_counts()
    models = sorted(weights["model"].unique(), key=lambda model: -chosen.get(model, 0))
    yield _bars(weights, models)
    electrodes = project_electrodes(run.info.channels)
    bands = weights[weights["weight"] > 0].groupby("model", observed=True)["band"].nunique()
    mapped = [model for model in models if bands.get(model, 0) > 1] or models  # One band would leave a row empty.
    shown = weights[weights["model"].isin(mapped[:_MAX_MAPPED_MODELS])]
    if len(rows := with_electrodes(shown, electrodes)):
        yield _maps(run, rows, electrodes)


def _method(rows: pd.DataFrame) -> str:
    method = rows["method"].iloc[0]
    return _METHOD_NAMES.get(method, method.replace("_", " "))


def _wrapped(feature: str) -> str:
    return textwrap.fill(feature_name(feature), 48)


def _bars(weights: pd.DataFrame, explained: list[str]) -> Chart:
    models = explained[:_MAX_MODELS]
    weights = weights[weights["model"].isin(models)]
    keys = ["feature"] * (weights["feature"].nunique() > 1) + ["band", "region"]
    tables = {key: summarise(weights, key) for key in keys}
    bars = [max(table[key].nunique(), 2) for key, table in tables.items()]
    longest = max(min(len(name), 48) for name in weights["feature"].unique()) if "feature" in keys else 0
    if longest == 48:
        bars[0] = math.ceil(1.5 * bars[0])  # Its labels take two lines.
    figure, axes = panels(
        len(keys), len(models), max(3.5, 1.55 * len(models)) + max(1.5, 0.08 * longest), 1.6 + 0.24 * sum(bars),
        sharex=True, sharey="row", height_ratios=bars,
    )  # fmt: skip
    for row, (key, table) in zip(axes, tables.items(), strict=True):
        names = list(table[key].unique())
        for panel, model in zip(row, models, strict=True):
            own = where(table, model=model)
            heights = np.array([names.index(name) for name in own[key]])
            panel.barh(heights, own["weight"], color=BLUE, height=0.65)
            panel.vlines(own["chance"], heights - 0.45, heights + 0.45, color="black", linewidth=1.5)
            panel.set_yticks(range(len(names)), [_wrapped(name) for name in names] if key == "feature" else names)
            panel.set_ylim(len(names) - 0.4, -0.6)
            if key == keys[0]:
                panel.set_title(f"{model}\n{_method(own)}, {own['window'].iloc[0]:g} s", fontsize=9)
            if key == keys[-1]:
                panel.set_xlabel("share of weight")
    caption = (
        "Each model's weights, averaged over the folds. The black mark is the share that equal weights would give."
    )
    if len(explained) > len(models):
        caption += f" These are {len(models)} of {len(explained)} models; store.importance() has them all."
    return Chart("importance", f"Importance by {'feature, ' * (len(keys) > 2)}band and region", caption, figure)


def _maps(run: RunTables, rows: pd.DataFrame, electrodes: dict[str, Any]) -> Chart:
    """Return a map of each model's weight in each band, relative to chance, and its strongest pairs."""
    if "chance" not in rows or rows["chance"].isna().any():
        rows = rows.assign(chance=1 / rows.groupby("model", observed=True)["weight"].transform("size"))
    rows = in_panels(run.job, rows)
    titles = list(rows["panel"].unique())[:_MAX_PANELS]
    by_model = groups(rows[rows["panel"].isin(titles)], "model")
    lines = [(model, own, kind) for model, own in by_model for kind in ("", "pairs")]
    lines = [(model, own, kind) for model, own, kind in lines if not kind or (own["first"] != own["second"]).any()]
    grid = head_grid(run.job, electrodes, [kind or model for model, _, kind in lines], titles)

    maps, edges = {}, {}
    for row, (_, own, kind) in enumerate(lines):
        for title, part in groups(own, "panel"):
            cell = row, titles.index(title)
            if not kind:
                weight, chance = (pd.Series(electrode_means(part, column)) for column in ("weight", "chance"))
                maps[cell] = weight / chance
                continue
            pairs = part[part["first"] != part["second"]]
            sums = pairs.groupby(["first", "second"])[["weight", "chance"]].sum()
            ratio = (sums["weight"] / sums["chance"]).nlargest(_EDGES)
            edges[cell] = [(first, second, value, True) for (first, second), value in ratio[ratio > 0].items()]
    map_scale = colour_scale("YlOrRd", 0, max(values.max() for values in maps.values()))
    edge_scale = colour_scale("viridis_r", 0, max((edge[2] for found in edges.values() for edge in found), default=1))
    for cell, values in maps.items():
        grid.map(grid.at(*cell), values.to_dict(), map_scale)
    for cell, found in edges.items():
        grid.edges(grid.at(*cell), found, edge_scale, labelled=cell == min(edges))
    grid.colour_bars(
        (map_scale, "electrode's weight\n/ chance"), *[(edge_scale, "pair's weight\n/ chance")] * bool(edges)
    )

    methods = "; ".join(f"{model}: {_method(own)}" for model, own in by_model)
    caption = (
        f"The weight of all features that involve an electrode, divided by what equal weights would give ({methods})."
    )
    if edges:
        caption += f" Lines are each band's {_EDGES} pairs with the most weight. They are a ranking, not a test."
    return Chart("importance_maps", "Importance on the head", caption, grid.figure)
