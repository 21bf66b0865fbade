"""The command `gadray results`: print a run's results."""

import click

from gadray.cli.options import format_option, run_option, store_argument


@click.command()
@store_argument
@run_option
@format_option
def results(store: str, run: str | None, style: str) -> None:
    """Print each model's score, the verdict and any warnings. CSV and JSON give every metric.

    \b
    Example:
      gadray results gadray.zarr --format csv > results.csv
    """
    from gadray.report.terminal import print_results
    from gadray.store.reader import open_store

    print_results(open_store(store), run, style)
