"""Tuned, honestly validated models of diagnosis and severity from resting-state EEG.

The names in `__all__` are the public interface, and later releases keep them working. Every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gadray.errors import GadrayError, InputError, RunError, StoreError
from gadray.version import __version__

if TYPE_CHECKING:
    from gadray.api import submit
    from gadray.export.final_fit import export_model
    from gadray.export.predictor import predict
    from gadray.features.bands import BandSignals
    from gadray.features.protocol import Feature
    from gadray.in_memory.estimators import estimator
    from gadray.in_memory.evaluation import evaluate
    from gadray.models.protocol import Context, Model, Samples, Step
    from gadray.preprocess.windows import WindowSet
    from gadray.report.page import report_figure, report_figures, write_report
    from gadray.report.sheet import sheet_figures, write_sheets
    from gadray.results import Results
    from gadray.store.reader import Store, open_store
    from gadray.store.runs import RunInfo

__all__ = [
    "BandSignals", "Context", "Feature", "GadrayError", "InputError", "Model", "Results", "RunError", "RunInfo",
    "Samples", "Step", "Store", "StoreError", "WindowSet", "__version__", "estimator", "evaluate", "export_model",
    "open_store", "predict", "report_figure", "report_figures", "sheet_figures", "submit", "write_report",
    "write_sheets",
]  # fmt: skip

# Loaded on first use, so that `import gadray` and `gadray --help` are instant.
_HOMES = {
    "submit": "api",
    "evaluate": "in_memory.evaluation",
    "estimator": "in_memory.estimators",
    "Results": "results",
    "Step": "models.protocol",
    "open_store": "store.reader",
    "export_model": "export.final_fit",
    "predict": "export.predictor",
    "write_report": "report.page",
    "report_figure": "report.page",
    "report_figures": "report.page",
    "sheet_figures": "report.sheet",
    "write_sheets": "report.sheet",
    "Store": "store.reader",
    "RunInfo": "store.runs",
    "Model": "models.protocol",
    "Samples": "models.protocol",
    "Context": "models.protocol",
    "Feature": "features.protocol",
    "BandSignals": "features.bands",
    "WindowSet": "preprocess.windows",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gadray' has no attribute '{name}'")
    return getattr(importlib.import_module(f"gadray.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
