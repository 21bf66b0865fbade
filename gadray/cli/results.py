"""The commands `results`, `report` and `inspect`: show what a run found and did."""

import re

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
@click.option("--tables", type=click.Path(), metavar="DIR", help="Also save the tables, methods, job and input hashes.")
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


_POSITIVE = click.FloatRange(0, min_open=True)


@click.command()
@store_argument
@click.argument("recording")
@click.option("-o", "--output", type=click.Path(), metavar="FILE", help="A .png, .svg or .pdf. Default: RECORDING.png.")
@click.option(
    "--start", type=click.FloatRange(0), metavar="S", help="Where the traces begin. Default: the first dropped window."
)
@click.option("--seconds", type=_POSITIVE, default=10, show_default=True, metavar="S", help="The length of the traces.")
@click.option("--window", type=_POSITIVE, metavar="S", help="Which of the job's window lengths to show.")
@click.option("--data", type=click.Path(), metavar="DIR", help="The cohort's folder, if it has moved since the run.")
@click.option("--cohort", metavar="NAME", help="The external cohort to look in. Default: the main cohort first.")
@run_option
def inspect(
    store: str,
    recording: str,
    output: str | None,
    start: float | None,
    seconds: float,
    window: float | None,
    data: str | None,
    cohort: str | None,
    run: str | None,
) -> None:
    """Draw one recording before and after cleaning: traces, spectra, dropped windows and removed components.

    \b
    Example:
      gadray inspect gadray.zarr sub-001 --start 30 -o sub-001.png
    """
    from gadray.pipeline.prepare.inspection import inspect_cleaning
    from gadray.printing import printable
    from gadray.report.figures.drawing import figure_format, render
    from gadray.report.figures.inspection import cleaning_figure
    from gadray.report.page import write_file
    from gadray.store.reader import open_store

    output = output or re.sub(r"[^\w.-]+", "_", recording).lstrip(".-") + ".png"
    kind, opened = figure_format(output), open_store(store)
    cleaning = inspect_cleaning(opened, recording, run=run, window=window, data=data, cohort=cohort)
    figure = cleaning_figure(cleaning, start, seconds, "simulated data" * opened.info(run).simulated)
    write_file(output, render(figure, kind, dpi=130))
    for note in cleaning.notes:
        click.echo(printable(note), err=True)
    click.echo(printable(output))
