"""One input from a person's recordings at several levels. It learns nothing, and depends on nobody else's data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.job.schema import Within
from gadray.matrices import inverse_root


def at_level(name: str, level: str) -> str:
    """Return what a feature or a view is called at one level of `within.use: views`."""
    return f"{name} ({level})"


def combined(within: Within, levels: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Return a row for each of the last level's, from one person's model input at each level."""
    last = levels[-1]
    if last.dtype.names is None:
        return _change(levels[0], last) if within.use == "change" else np.concatenate(_in_step(levels), axis=1)
    if within.use == "change":
        views = {name: _change(levels[0][name], last[name]) for name in last.dtype.names}
    else:
        named = zip(within.levels, _in_step(levels), strict=True)
        views = {at_level(name, level): x[name] for level, x in named for name in last.dtype.names}
    return structured(views)


def structured(views: dict[str, NDArray[Any]]) -> NDArray[Any]:
    """Return the input of the kind `recording` that has these views (row, ...)."""
    x = np.empty(len(next(iter(views.values()))), [(name, view.dtype, view.shape[1:]) for name, view in views.items()])
    for name, view in views.items():
        x[name] = view
    return x


def _change(before: NDArray[Any], after: NDArray[Any]) -> NDArray[Any]:
    """Return each row of `after` less the mean of `before`.

    A matrix is whitened by that mean instead (Zanini et al. 2018, doi:10.1109/TBME.2017.2742541). Its logarithm is then
    the change in the tangent space at the person's own first level, carried to a point that everybody shares.
    """
    mean = before.mean(axis=0, dtype=np.result_type(before, np.float64))
    if after.ndim < 4:
        return (after - mean).astype(after.dtype)
    whitening = inverse_root(mean)
    whitened = whitening @ after @ whitening
    return ((whitened + whitened.conj().mT) / 2).astype(after.dtype)


def _in_step(levels: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
    """Return each level's rows at the same shares of its length as the rows of the last level."""
    count = len(levels[-1])
    return [x[(2 * np.arange(count) + 1) * len(x) // (2 * count)] for x in levels]
