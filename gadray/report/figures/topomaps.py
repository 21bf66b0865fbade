"""Topographic maps and connectivity graphs, on a head seen from above with the nose up."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.io.electrodes import positions
from gadray.report.figures.drawing import GREY

_MAX_LABELLED = 24


def project_electrodes(channels: Sequence[str]) -> dict[str, NDArray[np.float64]]:
    """Return each known electrode's (x, y) inside the unit circle, by azimuthal equidistant projection."""
    places = {}
    centre = positions(["T7", "T8", "Fpz", "Oz"])
    for name, point in positions(channels).items():
        x, y, z = point - np.mean(list(centre.values()), axis=0)
        places[name] = np.array([x, y]) / max(np.hypot(x, y), 1e-9) * np.arctan2(np.hypot(x, y), z) / (np.pi / 2)
    radius = max([1.0, *(np.hypot(*place) for place in places.values())])
    return {name: 0.88 * place / radius for name, place in places.items()}


def draw_map(axes: Any, places: Mapping[str, Any], values: Mapping[str, float], marked: set[str], scale: Any) -> None:
    """Draw a topographic map of one value per electrode, with a white dot on each `marked` electrode."""
    from mne.viz import plot_topomap

    names = [name for name in places if np.isfinite(values.get(name, np.nan))]
    if len(names) >= 3:
        plot_topomap(
            np.array([values[name] for name in names]),
            np.array([places[name] for name in names]),
            axes=axes,
            sphere=1.0,
            cmap=scale.get_cmap(),
            vlim=scale.get_clim(),
            contours=0,
            sensors=False,
            show=False,
        )
    else:
        _draw_head(axes)
    for name in names:
        colour = "white" if name in marked else scale.to_rgba(values[name])
        axes.plot(*places[name], "o", markersize=6 if name in marked else 3, color=colour, markeredgecolor="black")
    _set_limits(axes)


def draw_edges(axes: Any, places: Mapping[str, Any], edges: Sequence[tuple[str, str, float, bool]], scale: Any) -> None:
    """Draw a line for each edge: (channel, channel, value, whether the line is solid)."""
    _draw_head(axes)
    for first, second, value, solid in sorted(edges, key=lambda edge: abs(edge[2])):
        ends = np.array([places[first], places[second]]).T
        axes.plot(*ends, color=scale.to_rgba(value), linewidth=2 if solid else 1, linestyle="-" if solid else ":")
    for name, place in places.items():
        if len(places) <= _MAX_LABELLED:
            box = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "none", "alpha": 0.9}
            axes.text(*place, name, ha="center", va="center", fontsize=7, bbox=box)
        else:
            axes.plot(*place, ".", color="black", markersize=3)
    _set_limits(axes)


def _draw_head(axes: Any) -> None:
    angles = np.linspace(0, 2 * np.pi, 101)
    axes.plot(np.cos(angles), np.sin(angles), color=GREY, linewidth=1)
    axes.plot([-0.14, 0, 0.14], [0.99, 1.13, 0.99], color=GREY, linewidth=1)


def _set_limits(axes: Any) -> None:
    axes.set(xlim=(-1.15, 1.15), ylim=(-1.08, 1.2), aspect="equal")
    axes.set_axis_off()
