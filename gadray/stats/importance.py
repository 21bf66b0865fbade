"""Summaries of feature importance by feature, band, region or strongest edges, each with its chance level."""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gadray.errors import InputError, suggest
from gadray.io.electrodes import region

_MODEL = ["model", "window", "split", "method"]
_TOP = 20


def summarise(importance: pd.DataFrame, by: str, top: int = _TOP) -> pd.DataFrame:
    """Return the summary `by` feature, band, region or edges, for each model, window, split and method.

    feature (or view), band and region: that column, weight and chance; a pair gives half its weight to each end's
    region. All sum to 1, and chance is what permuted labels gave or, without them, what equal weights would.

    edges: region, edges, top, chance. Of the `top` strongest pairs in any band, `edges` touch the region,
    and as many drawn at random would on average hold `chance` such pairs.
    """
    summaries: dict[str, tuple[Callable[[pd.DataFrame], pd.DataFrame], list[str]]] = {
        "feature": (lambda weights: _by_column(weights, "feature"), ["feature", "weight", "chance"]),
        "view": (lambda weights: _by_column(weights, "feature"), ["feature", "weight", "chance"]),
        "band": (lambda weights: _by_column(weights, "band"), ["band", "weight", "chance"]),
        "region": (_by_region, ["region", "weight", "chance"]),
        "edges": (lambda weights: _edges(weights, top), ["region", "edges", "top", "chance"]),
    }
    if by not in summaries:
        raise InputError(f"Importance cannot be summarised by '{by}'. {suggest(by, summaries)}")
    if top < 1:
        raise InputError(f"top is the number of strongest edges to count, so it cannot be {top}.")
    summary, columns = summaries[by]
    models = importance.groupby(_MODEL, observed=True, dropna=False, sort=False) if len(importance) else []
    rows = [(*key, *row) for key, weights in models for row in summary(weights)[columns].itertuples(index=False)]
    return pd.DataFrame(rows, columns=_MODEL + columns)


def count_selected(features: pd.DataFrame, frequency: NDArray[np.float64]) -> pd.DataFrame:
    """Return by, name, count and available: how many features a fold selects, by feature, band and region.

    `frequency` is the share of folds that selected each row of `features`. A pair counts half for each end's region.
    """
    rows = features.assign(weight=frequency, chance=1.0)
    sums = {"feature": _by_column(rows, "feature"), "band": _by_column(rows, "band"), "region": _by_region(rows)}
    tables = [
        pd.DataFrame({"by": by, "name": table[by], "count": table["weight"], "available": table["chance"]})
        for by, table in sums.items()
    ]
    return pd.concat(tables, ignore_index=True)


def _chance(weights: pd.DataFrame) -> NDArray[np.float64]:
    """Return each row's mean weight under permuted labels, or else `chance`, which the first release did not store."""
    if "null_weight" in weights and weights["null_weight"].notna().all():
        return weights["null_weight"].to_numpy()
    return weights["chance"].to_numpy() if "chance" in weights else np.full(len(weights), 1 / len(weights))


def _by_column(weights: pd.DataFrame, column: str) -> pd.DataFrame:
    shares = weights.assign(chance=_chance(weights))
    return shares.groupby(column, observed=True, sort=False)[["weight", "chance"]].sum().reset_index()


def _by_region(weights: pd.DataFrame) -> pd.DataFrame:
    regions = [_regions(item) for item in weights["item"]]
    ends = [len(names) for names in regions]
    shares = pd.DataFrame({"region": regions, "weight": weights["weight"].to_numpy(), "chance": _chance(weights)})
    shares[["weight", "chance"]] = shares[["weight", "chance"]].div(ends, axis=0)
    return shares.explode("region").groupby("region", sort=False).sum().reset_index()


def by_band_and_region(weights: pd.DataFrame) -> pd.DataFrame:
    """Return the sums as (region, band). A pair gives half its weight to each end's region."""
    bands = weights.groupby("band", observed=True, sort=False)
    return pd.DataFrame({band: _by_region(own).set_index("region")["weight"] for band, own in bands})


def _edges(weights: pd.DataFrame, top: int) -> pd.DataFrame:
    pairs = weights[[len(set(item.split("-"))) > 1 for item in weights["item"]]]
    weight = pairs["weight"].to_numpy()
    # Pairs that tie for the last place are all left out. Their order in the table, which starts with the
    # frontal pairs, would otherwise decide, as it would among the many that a booster never uses.
    strongest = (pairs["weight"].rank(method="max", ascending=False).to_numpy() <= top) & (weight > 0)
    count = int(strongest.sum())
    touched = [sorted(set(_regions(item))) for item in pairs["item"]]
    table = pd.DataFrame({"region": touched, "edges": strongest.astype(int), "chance": count / max(len(pairs), 1)})
    return table.explode("region").groupby("region", sort=False).sum().reset_index().assign(top=count)


@cache
def _regions(item: str) -> tuple[str, ...]:
    """Return the region of a channel, or of each end of a pair."""
    return tuple(region(name) for name in item.split("-"))
