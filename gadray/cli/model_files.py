"""The commands `export` and `predict`: write a model file, and use it."""

from pathlib import Path

import click

from gadray.cli.options import format_option, run_option, set_option, store_argument
from gadray.errors import InputError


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
    from gadray.printing import printable_lines

    click.echo(printable_lines(export_model(store, model, output, window=window, run=run)), err=True)


@click.command()
@click.argument("model_file", metavar="FILE", type=click.Path())
@click.argument("recordings", metavar="RECORDING...", nargs=-1, required=True, type=click.Path())
@click.option(
    "--coverage",
    type=float,
    default=0.9,
    show_default=True,
    help="For a continuous target, the share of people like the training subjects whose interval holds their value.",
)
@click.option(
    "--covariate",
    "covariates",
    multiple=True,
    metavar="NAME=VALUE",
    help="A value for the adjustment or the norms, such as age=54, for recordings that no table gives one.",
)
@click.option("--sheets", type=click.Path(), metavar="DIR", help="Also write a page that explains each result.")
@set_option
@format_option
def predict(
    model_file: str,
    recordings: tuple[str, ...],
    coverage: float,
    covariates: tuple[str, ...],
    sheets: str | None,
    overrides: tuple[str, ...],
    style: str,
) -> None:
    """Predict for new recordings with an exported model. For research, not for diagnosis.

    A RECORDING is an EEG file or a cohort folder. --set takes the data keys that find and read files, such as
    data.rename, data.scale, data.matrix, data.blocks and data.session. A model of a change needs one
    person's files in the order of its levels, or a folder.

    \b
    Example:
      gadray predict severity.gadray new/*.edf --format csv
    """
    from gadray.export.predictor import Predictor, rows_and_refusals
    from gadray.printing import counted, printable
    from gadray.report.terminal import print_predictions

    for text in covariates:
        if "=" not in text:
            raise InputError(f"--covariate {text}: give a name and a value, such as age=54.")
    values = {name.strip(): value.strip() for name, _, value in (text.partition("=") for text in covariates)}
    predictor, written = Predictor(model_file, coverage, overrides, values), list[Path]()
    outcomes = predictor.score_each(recordings)
    if sheets is not None:
        from gadray.report.sheet import with_sheets

        outcomes = with_sheets(predictor, outcomes, Path(sheets), written)
    rows, refused = rows_and_refusals(outcomes)
    if rows:
        print_predictions(rows, style)
        if "coverage" in rows[0]:
            click.echo(
                f"Such intervals hold the true value for about {100 * coverage:g}% of people like the training "
                "subjects, taken together. That is no probability for one person, and it need not hold for extreme "
                "values, a subgroup, another clinic or a flagged recording.",
                err=True,
            )
    if written:
        click.echo(printable(f"Wrote {counted(len(written), 'sheet')} to {sheets}"), err=True)
    if refused:
        raise InputError("\n".join(refused))
