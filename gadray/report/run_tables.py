"""One run's result tables, read once and shared by all parts of its report."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from gadray.job.schema import AUTO, BASELINE
from gadray.stats.headline import HEADLINE_LEVEL, headline_metric
from gadray.store.reader import Store
from gadray.store.runs import RunInfo


@dataclass(frozen=True)
class RunTables:
    """A run's tables, narrowed to its headline split, level and metric."""

    store: Store
    info: RunInfo

    @property
    def split(self) -> str:
        return self.info.job.evaluation.headline_split

    @property
    def level(self) -> str:
        return HEADLINE_LEVEL[self.split]

    @property
    def metric(self) -> str:
        return headline_metric(self.info.job)

    @cached_property
    def results(self) -> pd.DataFrame:
        """The rows of `Store.results` for the headline metric."""
        results = self.store.results(self.info.id)
        return results[results["metric"] == self.metric]

    @cached_property
    def fits(self) -> pd.DataFrame:
        """The rows of `Store.fits` for the headline split."""
        fits = self.store.fits(self.info.id)
        return fits[fits["split"] == self.split]

    @cached_property
    def models(self) -> list[str]:
        """The names of the job's models, without `auto` and the baseline."""
        return [name for name in self.fits["model"].unique() if name not in (AUTO, BASELINE)]

    @cached_property
    def window(self) -> float:
        """The window length in seconds that `auto` chose most often. Figures of features use it."""
        chosen = self.fits["chosen_window"].dropna()
        return float(chosen.mode().iloc[0]) if len(chosen) else self.info.job.windows.seconds[0]

    def at_window(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return each model's rows for the headline split, at its window length nearest to `self.window`."""
        if table.empty:
            return table
        table = table[table["split"] == self.split]
        distance = (table["window"] - self.window).abs() + 1e-9 * table["window"]  # The shorter wins a tie.
        return table[distance == distance.groupby(table["model"]).transform("min")]
