"""What a model file holds of the people it was trained on."""

from collections.abc import Mapping
from typing import Any

from gadray.export.model_file import Manifest
from gadray.models.registry import MODELS

_KEEPING_ROWS = {"knn", "svm", "multiview"}
_ESTIMATORS_KEEPING_ROWS = (
    "CCA", "GaussianProcess", "KNeighbors", "KernelRidge", "Label", "NuSV", "PLS", "RadiusNeighbors", "SV",
)  # fmt: skip
"""The starts of the names of scikit-learn's estimators that keep training rows, or a projection of each."""


def describe_personal_data(manifest: Manifest) -> str:
    """Return a few sentences for whoever is about to share the file."""
    evaluation = manifest.job.evaluation
    entries = {entry.label: entry for entry in manifest.job.models}
    keeping = {m.model: None for m in manifest.members if keeps_training_rows(entries[m.model].model, m.params)}
    unknown = [label for label, entry in entries.items() if entry.steps or not MODELS.is_built_in(entry.model)]
    levels = [name for name in evaluation.adjusted_columns if name not in manifest.covariate_ranges]
    held = {
        f"the features of individual training recordings, and their targets ({', '.join(keeping)})": keeping,
        f"whatever its plug-ins save, which may be training data ({', '.join(unknown)})": unknown,
        "each subject's prediction error": not manifest.classes,
        "the held-out predictions of each class or range of the target": manifest.cohort,
        "the reference group's norms, with the range of its covariates": manifest.cohort and manifest.cohort.norms,
        "quantiles of each feature": evaluation.adjusted_columns,
        f"the range and a few quantiles of {' and '.join(manifest.covariate_ranges)}": manifest.covariate_ranges,
        f"the values that occur in {' and '.join(levels)}": levels,
    }
    listed = "".join(f"{text}; " for text, holds in held.items() if holds)
    advice = (
        "Share it only where you may share the cohort's data."
        if keeping or unknown
        else "It holds no recording's features, but a model fitted on few people can still reveal something of them."
    )
    return (
        f"Personal data: the file names no subject or path. It holds {listed}{'and ' * bool(listed)}"
        f"fitted parameters and averages of the cohort. {advice}"
    )


def keeps_training_rows(model: str, params: Mapping[str, Any]) -> bool:
    if model == "sklearn":
        return str(params.get("estimator")).startswith(_ESTIMATORS_KEEPING_ROWS)
    return model in _KEEPING_ROWS
