"""Each paper's shipped job, as it is cut to fit a few hours on two cores."""

import json
from dataclasses import dataclass
from pathlib import Path

JOBS = Path(__file__).parents[2] / "jobs"
STORES = JOBS.parent / "build/papers"
_HOLDOUT = {"evaluation.scheme": "holdout", "evaluation.repeats": 1}
_ALONE = {"search.trials": 0, "search.inner_folds": 0}
_SHUFFLED = {"evaluation.splits": ["segment"], "evaluation.shuffle_labels": True}
_AVERAGE = {"preprocess.reference": "average"}
"""In Miltiadous a large signal is common to all channels, and hides their phase lags."""
EPOCHS = 20


@dataclass(frozen=True)
class Paper:
    name: str
    doi: str
    job: str
    published: str
    """Its figure, split by window."""
    cohort: str
    task: str
    people: dict
    """The settings that choose the subjects and the target. The recipe gets them too."""
    settings: dict
    model: dict
    """The one that gave the published figure."""
    others: list
    cut: str
    apart: bool = True
    """Whether `model` has a run of its own, without the inner fits that a choice among models takes."""

    @property
    def regresses(self):
        return self.people.get("target.column") == "mmse"

    def runs(self):
        """Return the job file and the settings of each run, by the run's name."""
        job, shared = JOBS / f"{self.job}.yaml", self.people | self.settings
        alone, name = shared | {"models": [self.model]} | _ALONE, self.name.lower()
        recipe = JOBS / ("severity.yaml" if self.regresses else "diagnosis.yaml")
        together = self.others if self.apart else [self.model, *self.others]
        return ({f"{name}_model": (job, alone)} if self.apart else {}) | {
            name: (job, shared | {"models": together}),
            f"{name}_shuffled": (job, alone | _SHUFFLED),
            f"{name}_recipe": (recipe, self.people),
        }


def overrides(name, settings):
    return [f"{key}={json.dumps(value)}" for key, value in ({"name": name} | settings).items()]


_NET_EPOCHS = {"max_epochs": EPOCHS}
_BEST_CONV_GMLP = {"d_channel": 64, "num_layers": 8, "d_ffn": 256, "batch_size": 96, "learning_rate": 0.00055}
PAPERS = (
    Paper(
        "Wang",
        "10.3389/fnhum.2022.1074587",
        "age_groups",
        "99.67%",
        "miltiadous-dementia",
        "Patients with dementia, under or from their median age of 66",
        {"data.where": {"group": ["AD", "FTD"]}, "target.column": "age", "target.threshold": 66},
        _AVERAGE | {"evaluation.repeats": 1},
        {"model": "svm"},
        ["random_forest", "knn"],
        "One repeat of 5 folds instead of ten. No single bands.",
        apart=False,
    ),
    Paper(
        "Shen",
        "10.3390/s22145420",
        "multidimensional_diagnosis",
        "97.83%",
        "mumtaz-mdd",
        "Depression or healthy",
        {},
        {"evaluation.repeats": 3},
        {"model": "svm", "select": "anova"},
        [
            {"model": "random_forest", "select": "anova"},
            {"model": "bp_bagging", "select": "anova", "params": {"stop_loss": 0.05}},
        ],
        "Three holdouts instead of ten. No single bands.",
        apart=False,
    ),
    Paper(
        "Fang",
        "10.3390/brainsci14030245",
        "three_class_ensemble",
        "97.33%",
        "miltiadous-dementia",
        "Alzheimer's disease, frontotemporal dementia or control",
        {},
        _AVERAGE | _HOLDOUT | {"windows.seconds": [12]},
        {"model": "ensemble", "select": {"method": "joint", "repeats": 1, "sizes": [120, 235]}},
        ["lightgbm", "xgboost", "catboost"],
        "One holdout instead of 5 x 5 folds. Only 12 s windows, and no single bands. The ensemble is not tuned, and "
        "its selection ranks once instead of 100 times, and tries two sizes.",
    ),
    Paper(
        "Liu",
        "10.3389/fpsyt.2023.1310323",
        "mstcnn_diagnosis",
        "99.48%",
        "mumtaz-mdd",
        "Depression or healthy",
        {},
        _HOLDOUT,
        {"model": "mstcnn", "params": _NET_EPOCHS},
        [
            *({"model": net, "params": _NET_EPOCHS} for net in ("eegnet", "cnn_lstm")),
            {"model": "mrcnn", "params": _NET_EPOCHS | {"head": "mean"}},
            {
                "model": "lightgbm",
                "features": ["relative_power", "pli"],
                "bands": ["theta", "alpha1", "alpha2", "beta"],
            },
        ],
        f"One holdout instead of 10 folds. At most {EPOCHS} epochs instead of 200. No ablations and no single bands.",
    ),
    Paper(
        "Luo",
        "10.3389/fpsyt.2026.1764932",
        "severity_regression",
        "MAE 0.32 (HAM-A)",
        "miltiadous-dementia",
        "MMSE",
        {"target.column": "mmse"},
        _AVERAGE | _HOLDOUT | {"windows.seconds": [10]},
        {"model": "conv_gmlp", "params": _BEST_CONV_GMLP | _NET_EPOCHS},
        ["lightgbm", "xgboost", "catboost", "mlp", "cnn1d"],
        "One holdout instead of 3 x 5 folds. Only 10 s windows, and no ablations. Conv_gMLP has the paper's best "
        f"settings in place of a search, and at most {EPOCHS} epochs.",
    ),
)
