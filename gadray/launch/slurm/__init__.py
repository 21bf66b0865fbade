"""The SLURM back end: from a cluster file to a batch job, and Ray on the nodes of its allocation."""
