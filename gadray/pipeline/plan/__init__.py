"""Before Ray starts: the cohort, the run id, the checks on the job, and the summary of what will be done."""
