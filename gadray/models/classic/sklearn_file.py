"""A scikit-learn estimator as a skops file: the types that it may hold, its checks, and files of older releases."""

import io
import json
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import skops.io
from sklearn.base import BaseEstimator
from sklearn.linear_model import SGDClassifier
from sklearn.tree._tree import NODE_DTYPE

from gadray.models.classic.sklearn_estimator import REPLACED

_TRUSTED_TYPES = (
    "sklearn._loss.",
    "sklearn.calibration._",
    "sklearn.ensemble._hist_gradient_boosting.binning._BinMapper",
    "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor",
    "sklearn.gaussian_process._gpc._",
    "sklearn.gaussian_process.kernels.",
    "sklearn.neural_network._stochastic_optimizers.",
    "sklearn.tree._tree.Tree",
)
"""The starts of the names of the types that a model file may hold, besides those that skops trusts."""
_SINCE_CATEGORIES = (
    "categorical_features", "is_categorical_", "_categorical_encoder", "_preprocessor", "_categorical_counts",
)  # fmt: skip
"""What scikit-learn 1.10 added to its trees and their ensembles. All are None for numeric features."""


def dumps(estimator: Any) -> bytes:
    content: bytes = skops.io.dumps(estimator)
    _trusted_types(content)
    return content


def loads(content: bytes, features: int) -> Any:
    """Return the estimator, or raise ValueError if it could not be used safely on so many features."""
    content = (upgraded := _upgraded(content, features)) or content
    estimator = skops.io.loads(content, trusted=_trusted_types(content))
    for part in _parts(estimator, set()):
        _check_tree(part, features)
        if upgraded and isinstance(part, BaseEstimator):
            for name in _SINCE_CATEGORIES:
                vars(part).setdefault(name, None)
    return estimator


def _upgraded(content: bytes, features: int) -> bytes | None:
    """Return a file from before scikit-learn 1.10 in the present layout, or None if it needs no change."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    schema = json.loads(files["schema.json"])
    trees = [part for part in _parts(schema, set()) if isinstance(part, dict) and part.get("__loader__") == "TreeNode"]
    trees = [tree for tree in trees if len(tree["__reduce__"]["args"]["content"]) == 3]
    if schema["__class__"] in REPLACED:
        schema |= {"__class__": REPLACED[schema["__class__"]], "__module__": SGDClassifier.__module__}
    elif not trees:
        return None
    files["categories.npy"] = _npy(np.full(features, -1, dtype=np.intp))
    for tree in trees:
        arguments = tree["__reduce__"]["args"]["content"]
        arguments.append(arguments[1] | {"file": "categories.npy", "__id__": -1})
        name = tree["content"]["content"]["nodes"]["file"]
        old = np.load(io.BytesIO(files[name]))
        nodes = np.zeros(len(old), NODE_DTYPE)
        for field in old.dtype.names:
            nodes[field] = old[field]
        files[name] = _npy(nodes)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in (files | {"schema.json": json.dumps(schema).encode()}).items():
            archive.writestr(name, data)
    return buffer.getvalue()


def _npy(array: Any) -> bytes:
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def _trusted_types(content: bytes) -> list[str]:
    names: list[str] = skops.io.get_untrusted_types(data=content)
    if others := [name for name in names if not name.startswith(_TRUSTED_TYPES)]:
        raise ValueError(f"the estimator holds a {others[0]}, which cannot be loaded safely")
    return names


def _parts(value: Any, seen: set[int]) -> Iterator[Any]:
    """Yield an object and everything that it holds."""
    if id(value) in seen:
        return
    seen.add(id(value))
    yield value
    if isinstance(value, np.ndarray):
        members: Any = value.flat if value.dtype == object else ()
    elif isinstance(value, list | tuple):
        members = value
    else:
        members = (value if isinstance(value, dict) else getattr(value, "__dict__", {})).values()
    for member in members:
        yield from _parts(member, seen)


def _check_tree(tree: Any, features: int) -> None:
    """Raise ValueError for a tree that leads outside its nodes or the features: scikit-learn does not check."""
    if type(tree).__name__ == "Tree":
        if not 0 < tree.node_count <= tree.capacity:
            raise ValueError("the estimator is damaged: a tree has more nodes than it holds")
        if (tree.__getstate__()["nodes"]["split_kind"] > 0).any():
            raise ValueError("the estimator holds a categorical split, which cannot be loaded safely")
        splits, left, right, feature = tree.children_left != -1, tree.children_left, tree.children_right, tree.feature
    elif type(tree).__name__ == "TreePredictor":
        nodes = tree.nodes
        if not len(nodes) or nodes["is_categorical"].any():
            raise ValueError("the estimator holds an empty tree or a categorical split, which cannot be loaded safely")
        splits, left, right, feature = nodes["is_leaf"] == 0, nodes["left"], nodes["right"], nodes["feature_idx"]
    else:
        return
    node = np.arange(len(splits))
    forward = (np.minimum(left, right) > node) & (np.maximum(left, right) < len(node))
    if not (forward & (feature >= 0) & (feature < features))[splits].all():
        raise ValueError("the estimator is damaged: a tree leads outside its nodes or features")
