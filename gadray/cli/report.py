"""The command `gadray report`: write a run's HTML report."""

import click

from gadray.cli.options import run_option, store_argument


@click.command()
@store_argument
@click.option(
    "-o",
    "--output",
    type=click.Path(),
    default="report.html",
    show_default=True,
    metavar="FILE",
    help="The file to write.",
)
@click.option("--figures", type=click.Path(), metavar="DIR", help="Also save each figure in DIR, as SVG and PNG.")
@click.option("--tables", type=click.Path(), metavar="DIR", help="Also save each table in DIR as CSV, and methods.txt.")
@run_option
def report(store: str, output: str, figures: str | None, tables: str | None, run: str | None) -> None:
    """Write a run's report as one self-contained HTML file.

    \b
    Example:
      gadray report gadray.zarr -o report.html --figures paper --tables paper
    """
    from gadray.report.page import write_report

    write_report(store, output, run=run, figures=figures, tables=tables)
    click.echo(output)
