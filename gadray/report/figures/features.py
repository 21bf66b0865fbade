"""Figures of the features: topographic maps of group differences, and importance by band and region."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from gadray.report.figures.drawing import BLUE, Chart, panels
from gadray.report.figures.topomaps import draw_edges, draw_map, project_electrodes
from gadray.report.run_tables import RunTables

_FDR_LEVEL = 0.05
_MAX_EDGES = 25
_MIN_EDGES = 5
_MAX_MODELS = 6
_BANDS_PER_ROW = 4
_METHOD_NAMES = {"shap": "SHAP", "grad_ram": "Grad-RAM", "grad_cam": "Grad-CAM"}


def feature_charts(run: RunTables) -> Iterator[Chart]:
    """Yield a figure of group differences for each feature, then the figure of importance."""
    differences = run.store.group_differences(run.info.id)
    positions = project_electrodes(run.info.channels) if len(differences) else {}
    if len(positions) >= 2:
        at_window = differences[differences["window"] == run.window]
        for number, (feature, rows) in enumerate(at_window.groupby("feature", sort=False), start=1):
            yield _differences(run, number, feature, rows.dropna(subset="effect"), positions)
    if len(by_band := run.at_window(run.store.importance("band", run=run.info.id))):
        yield _importance(run, by_band, run.at_window(run.store.importance("region", run=run.info.id)))


def _differences(run: RunTables, number: int, feature: str, rows: pd.DataFrame, positions: dict[str, Any]) -> Chart:
    """Return one feature's effect sizes: a topographic map per band, and the strongest pairs for connectivity."""
    classes = run.info.classes
    electrodes_of = {f"{first}-{second}": (first, second) for first in positions for second in positions}
    electrodes_of |= {name: (name, name) for name in positions}
    rows = rows[rows["item"].isin(list(electrodes_of))]
    rows = rows.assign(
        first=[electrodes_of[i][0] for i in rows["item"]], second=[electrodes_of[i][1] for i in rows["item"]]
    )
    own, pairs = rows[rows["first"] == rows["second"]], rows[rows["first"] != rows["second"]]
    limit = max(rows["effect"].abs().max(), 1e-6) if len(rows) else 1.0
    # Eta squared has no sign.
    scale = ScalarMappable(
        Normalize(0 if len(classes) > 2 else -limit, limit), "Reds" if len(classes) > 2 else "RdBu_r"
    )

    bands, kinds = list(run.info.job.bands), 2 if len(pairs) else 1
    columns = min(len(bands), _BANDS_PER_ROW)
    lines = math.ceil(len(bands) / columns) * kinds
    figure, axes = panels(lines, columns, 2.1 * columns + 1.1, 2.15 * lines + 0.3)
    for panel in axes.flat:
        panel.set_axis_off()
    for position, band in enumerate(bands):
        line, column = position // columns * kinds, position % columns
        in_band, edges = own[own["band"] == band], pairs[pairs["band"] == band]
        if len(own):
            values = in_band.set_index("first")["effect"]
        else:
            values = edges.melt("effect", ["first", "second"]).groupby("value")["effect"].mean()
        draw_map(
            axes[line, column], positions, values.to_dict(), set(in_band.loc[in_band["q"] < _FDR_LEVEL, "first"]), scale
        )
        low, high = run.info.job.bands[band]
        axes[line, column].set_title(f"{band} ({low:g}-{high:g} Hz)")
        if len(pairs):
            passed = int((edges["q"] < _FDR_LEVEL).sum())
            shown = edges.nsmallest(min(max(passed, _MIN_EDGES), _MAX_EDGES), "p")
            drawn = [(e.first, e.second, e.effect, e.q < _FDR_LEVEL) for e in shown.itertuples()]
            draw_edges(axes[line + 1, column], positions, drawn, scale)
            axes[line + 1, column].set_title(f"{passed} of {len(edges)} pairs at q < {_FDR_LEVEL}", fontsize=8)
    effect = f"Hedges' g, {classes[1]} minus {classes[0]}" if len(classes) == 2 else "η²" if classes else "Pearson r"
    figure.colorbar(scale, ax=axes, label=effect, shrink=0.75 if lines > 1 else 0.9, aspect=25)

    caption = f"Tests on subject means, with windows of {run.window:g} s. "
    caption += (
        f"White dots mark electrodes at q < {_FDR_LEVEL}. "
        if len(own)
        else "Maps show each electrode's mean over its pairs. "
    )
    if len(pairs):
        caption += (
            f"Lines are each band's strongest pairs, {_MAX_EDGES} at most: "
            f"solid at q < {_FDR_LEVEL}, and otherwise dotted."
        )
    name = "PLI" if feature == "pli" else feature.replace("_", " ")
    title = f"{'Group differences' if classes else 'Correlation with the score'}: {name}"
    return Chart(f"differences_{number}", title, caption, figure)


def _importance(run: RunTables, by_band: pd.DataFrame, by_region: pd.DataFrame) -> Chart:
    explained = list(by_band["model"].unique())
    models = explained[:_MAX_MODELS]
    bars = max(by_band["band"].nunique(), 2) + by_region["region"].nunique()
    figure, axes = panels(
        2, len(models), max(4.5, 1.2 + 1.55 * len(models)), 1.6 + 0.26 * bars, sharex=True, sharey="row",
        height_ratios=[max(by_band["band"].nunique(), 2), by_region["region"].nunique()],
    )  # fmt: skip
    for row, (table, key) in zip(axes, ((by_band, "band"), (by_region, "region")), strict=True):
        names = list(table[key].unique())
        for panel, model in zip(row, models, strict=True):
            own = table[table["model"] == model]
            heights = np.array([names.index(name) for name in own[key]])
            panel.barh(heights, own["weight"], color=BLUE, height=0.65)
            panel.vlines(own["chance"], heights - 0.45, heights + 0.45, color="black", linewidth=1.5)
            panel.set_yticks(range(len(names)), names)
            panel.set_ylim(len(names) - 0.4, -0.6)
            if key == "band":
                method, window = own["method"].iloc[0], own["window"].iloc[0]
                panel.set_title(f"{model}\n{_METHOD_NAMES.get(method, method)}, {window:g} s")
            else:
                panel.set_xlabel("share of weight")
    caption = "Weights on the test folds. The black mark is chance: the share that equal weights would give."
    if len(explained) > len(models):
        caption += f" These are the first {len(models)} of {len(explained)} models; store.importance() has them all."
    return Chart("importance", "Importance by band and region", caption, figure)
