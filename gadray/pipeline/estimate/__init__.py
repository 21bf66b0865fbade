"""`gadray estimate`: what a job will cost, from a few small fits on a sample of its cohort."""
