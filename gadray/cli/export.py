"""`gadray export`."""

import click

from gadray.cli.options import run_option, store_argument


@click.command()
@store_argument
@click.option("--model", required=True, metavar="NAME", help="A model's name in the results, or auto.")
@click.option("-o", "--output", required=True, type=click.Path(), metavar="FILE", help="The model file to write.")
@click.option(
    "--window", type=float, metavar="SECONDS", help="Window length. Default: the one with the best inner score."
)
@run_option
def export(store: str, model: str, output: str, window: float | None, run: str | None) -> None:
    """Fit one model on all subjects, and save it for `gadray predict`.

    \b
    Example:
      gadray export gadray.zarr --model auto -o severity.gadray
    """
    from gadray.export.final_fit import export_model

    click.echo(export_model(store, model, output, window=window, run=run), err=True)
