"""`gadray simulate`."""

from pathlib import Path

import click


def _groups(context: click.Context, parameter: click.Parameter, text: str) -> dict[str, int]:
    groups: dict[str, int] = {}
    for part in text.split(","):
        name, _, count = (piece.strip() for piece in part.partition("="))
        if not count.isdecimal() or name in groups:
            raise click.BadParameter("name each group once, with its size, such as HC=12,GAD=12,DD=12.")
        groups[name] = int(count)
    return groups


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "--groups",
    default="HC=12,GAD=12",
    show_default=True,
    callback=_groups,
    help="Subjects per group: HC, GAD or DD.",
)
@click.option("--seconds", default=120, show_default=True, help="Length of each recording.")
@click.option("--effect", default=1.0, show_default=True, help="Strength of the planted effect; 0 for none.")
@click.option("--seed", default=0, show_default=True, help="Random seed; another one simulates other subjects.")
@click.option("--channels", metavar="NAMES", help="Electrodes, such as Fp1,Fp2,Cz.  [default: the standard 16]")
def simulate(
    folder: Path, groups: dict[str, int], seconds: int, effect: float, seed: int, channels: str | None
) -> None:
    """Write a simulated cohort as EDF files and a table.

    DIR must be new or empty. Results made from it say that the data is simulated.

    \b
    Example:
      gadray simulate cohort --groups HC=20,GAD=20 --seconds 60
      gadray submit window_sweep.yaml --data cohort
    """
    import sys

    from gadray.cohort.simulator.folder import write_cohort
    from gadray.job.loading import validate
    from gadray.job.schema import DEFAULT_CHANNELS, Simulate

    options = {"groups": groups, "seconds": seconds, "effect": effect, "seed": seed}
    spec = validate(Simulate, options, "gadray simulate")
    names = DEFAULT_CHANNELS if channels is None else channels.replace(",", " ").split()
    count = sum(groups.values())
    with click.progressbar(length=count, label="Simulating", file=sys.stderr, hidden=not sys.stderr.isatty()) as bar:
        write_cohort(folder, spec, seed, names, lambda _: bar.update(1))
    click.echo(f"Wrote {count} simulated recordings and participants.tsv to {folder}", err=True)
