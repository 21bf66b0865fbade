"""The headline metric and level of a run, and the display names of metrics and levels."""

from gadray.job.schema import Job

LEVEL_NAMES = {"subject": "subject", "recording": "recording", "epoch": "window"}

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
    "ppv": "PPV",
    "npv": "NPV",
    "brier": "Brier score",
}


def unit_level(job: Job) -> str:
    """Return the level at which each label is scored once."""
    return "recording" if job.per_recording else "subject"


def headline_level(job: Job, split: str) -> str:
    """Return the level that a split's results lead with. Papers that split by segment score per window."""
    return "epoch" if split == "segment" else unit_level(job)


def headline_metric(job: Job) -> str:
    return "balanced_accuracy" if job.classifies else "mae"


def metric_name(metric: str) -> str:
    return _METRIC_NAMES.get(metric, metric)
