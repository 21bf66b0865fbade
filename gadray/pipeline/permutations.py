"""The permutation test of models whose label-free work all permutations can share."""

import pandas as pd

from gadray.job.schema import Job
from gadray.pipeline.progress import Progress
from gadray.store.study import Study


def shares_permutations(job: Job) -> bool:
    """Return whether the job's permutations are run here, and not as searches of their own."""
    return False


def run_permutations(study: Study, progress: Progress) -> pd.DataFrame:
    """Return the run's `permutations` table."""
    return pd.DataFrame()
