"""One run's tables, read once for all parts of its report."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from gadray.job.schema import AUTO, BASELINE
from gadray.stats.headline import HEADLINE_LEVEL, headline_metric
from gadray.store.reader import Store
from gadray.store.runs import RunInfo


@dataclass(frozen=True)
class RunTables:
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
        results = self.store.results(self.info.id)
        return results[results["metric"] == self.metric]

    @cached_property
    def fits(self) -> pd.DataFrame:
        fits = self.store.fits(self.info.id)
        return fits[fits["split"] == self.split]

    @cached_property
    def models(self) -> list[str]:
        return [name for name in self.fits["model"].unique() if name not in (AUTO, BASELINE)]

    @cached_property
    def window(self) -> float:
        """The length that `auto` chose most often, at which the features are shown."""
        chosen = self.fits["chosen_window"].dropna()
        return float(chosen.mode().iloc[0]) if len(chosen) else self.info.job.windows.seconds[0]

    def at_window(self, table: pd.DataFrame) -> pd.DataFrame:
        """Each model's rows of the headline split, at its length nearest to `window`."""
        if table.empty:
            return table
        table = table[table["split"] == self.split]
        distance = (table["window"] - self.window).abs() + 1e-9 * table["window"]
        return table[distance == distance.groupby(table["model"]).transform("min")]
