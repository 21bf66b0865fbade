"""`gadray predict`."""

import click

from gadray.cli.options import format_option, set_option
from gadray.errors import InputError, RecordingError


@click.command()
@click.argument("model_file", metavar="FILE", type=click.Path())
@click.argument("recordings", metavar="RECORDING...", nargs=-1, required=True, type=click.Path())
@click.option(
    "--coverage",
    type=float,
    default=0.9,
    show_default=True,
    help="Probability that the interval around a continuous prediction holds the true value.",
)
@set_option
@format_option
def predict(
    model_file: str, recordings: tuple[str, ...], coverage: float, overrides: tuple[str, ...], style: str
) -> None:
    """Predict for new recordings with an exported model. For research, not for diagnosis.

    --set takes the keys that describe files: data.rename, data.scale and data.matrix.

    \b
    Example:
      gadray predict severity.gadray new/*.edf --format csv
    """
    from gadray.export.predictor import Predictor
    from gadray.report.terminal import print_predictions

    predictor = Predictor(model_file, coverage, overrides)
    rows, refused = [], []
    for recording in recordings:
        try:
            rows.append(predictor.score(recording))
        except RecordingError as error:
            refused.append(str(error))
    if rows:
        print_predictions(rows, style)
    if refused:
        raise InputError("\n".join(refused))
