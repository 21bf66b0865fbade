"""The headline metric and level of a run, and the display names of metrics and levels."""

from gadray.job.schema import Job

HEADLINE_LEVEL = {"subject": "subject", "segment": "epoch"}
"""The headline level of each split. Papers that split by segment score per window."""
LEVEL_NAMES = {"subject": "subject", "epoch": "window"}

_METRIC_NAMES = {
    "mae": "MAE",
    "rmse": "RMSE",
    "r2": "R²",
    "pearson": "Pearson r",
    "auc": "AUC",
    "balanced_accuracy": "balanced accuracy",
    "f1": "F1",
    "f1_macro": "macro F1",
    "gmean_macro": "macro G-mean",
    "log_loss": "log loss",
}


def headline_metric(job: Job) -> str:
    return "balanced_accuracy" if job.classifies else "mae"


def metric_name(metric: str) -> str:
    return _METRIC_NAMES.get(metric, metric)
