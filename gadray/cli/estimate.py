"""`gadray estimate`."""

import click

from gadray.cli.options import set_option


@click.command()
@click.argument("job", type=click.Path())
@click.option("--data", type=click.Path(), metavar="DIR", help="The cohort, instead of the job's own.")
@set_option
@click.option(
    "--cluster",
    type=click.Path(),
    metavar="FILE",
    help="A SLURM cluster file, or a file for ray up. Default: GADRAY_CLUSTER, else this machine.",
)
def estimate(job: str, data: str | None, overrides: tuple[str, ...], cluster: str | None) -> None:
    """Time a few small fits, and print what a job will cost.

    It prints the core-hours of each model, the longest search, the wall time and a time limit to ask for.
    The store is not touched.

    \b
    Example:
      gadray estimate severity_regression.yaml --data cohort --cluster slurm.yaml
    """
    from gadray import api
    from gadray.errors import in_file
    from gadray.launch.venues import find_venue
    from gadray.models.registry import MODELS
    from gadray.pipeline.estimate.costs import measure_job
    from gadray.pipeline.estimate.forecast import Forecast
    from gadray.printing import printable_lines

    def say(message: str) -> None:
        click.echo(printable_lines(message), err=True)

    plan, venue = api.plan_job(job, data=data, store=None, overrides=overrides, quick=False), find_venue(cluster)
    say(api.check_plan(plan, job))
    with in_file(job):
        for entry in plan.job.models:  # Before the timing, which takes a while.
            venue.cluster.place(entry, MODELS.load(entry.model))
    click.echo(printable_lines(Forecast(measure_job(plan, say), venue).describe()))
