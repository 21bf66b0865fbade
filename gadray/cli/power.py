"""`gadray power`."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from gadray.stats.power import Expected

_USUAL_ACCURACIES = (0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9)


class _Between(click.FloatRange):
    """An open range. click's own lets "nan" through."""

    def __init__(self, low: float, high: float) -> None:
        super().__init__(low, high, min_open=True, max_open=True)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if math.isnan(number := super().convert(value, param, ctx)):
            self.fail("give a number.", param, ctx)
        return number


def _shares(context: click.Context, parameter: click.Parameter, text: str | None) -> tuple[float, ...] | None:
    if text is None:
        return None
    try:
        sizes = [float(part) for part in text.split(":")]
    except ValueError:
        sizes = []
    if len(sizes) < 2 or not all(0 < size < math.inf for size in sizes):
        raise click.BadParameter("give the groups' relative sizes, such as 2:1, or 1:1:1 for three classes.")
    return tuple(size / sum(sizes) for size in sizes)


@click.command()
@click.option("--balanced-accuracy", type=_Between(0, 1), help="What you expect of a classifier.")
@click.option("--correlation", type=_Between(0, 1), help="What you expect between a score and its prediction.")
@click.option("--effect-size", type=_Between(0, 10), help="What you expect of a group difference, in SD.")
@click.option("--power", "wanted", type=_Between(0.05, 1), help="The power to reach.  [default: 0.8]")
@click.option("--width", type=_Between(0, 10), help="The width of the 95% interval to reach, from end to end.")
@click.option("--subjects", type=click.IntRange(1), help="Give the power and width at this size instead.")
@click.option("--groups", metavar="RATIO", callback=_shares, help="The groups' relative sizes.  [default: 1:1]")
@click.option("--tests", type=click.IntRange(1), help="With --effect-size, the values in a family.  [default: 1]")
@click.option("--folds", default=5, show_default=True, type=click.IntRange(2), help="As in evaluation.folds.")
@click.option("--repeats", default=3, show_default=True, type=click.IntRange(1), help="As in evaluation.repeats.")
@click.option("--external", is_flag=True, help="Plan an external cohort, to test a finished model on.")
def power(wanted: float | None, width: float | None, subjects: int | None, **study: Any) -> None:
    """Give the number of subjects for a power or a width of interval.

    Say what you expect with one of the first three options. With none, it lists some balanced accuracies.

    \b
    Example:
      gadray power --balanced-accuracy 0.7 --groups 2:1
      gadray power --balanced-accuracy 0.8 --width 0.2 --external
      gadray power --effect-size 0.8 --tests 133 --power 0.9
    """
    from gadray.stats.power import GroupDifference

    if subjects is not None and (wanted or width):
        raise click.UsageError("Give --subjects, or what to reach with --power and --width, but not both.")
    name, expectations = _expectations(**study)
    rows = [(name, "subjects", "in each group", "power", "width of the 95% interval")]
    for expected in expectations:
        sizes = _group_sizes(expected, subjects, wanted or (0 if width else 0.8), width or math.inf)
        total = subjects or sum(sizes)
        reached = f"{math.floor(100 * min(expected.power(total), 0.99) + 1e-9)}%", f"{expected.width(total):.2f}"
        rows.append((f"{expected.value:g}", str(total), " + ".join(map(str, sizes)), *reached))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo("  ".join(text.ljust(size) for text, size in zip(row, widths, strict=True)).rstrip())

    if isinstance(expectations[0], GroupDifference):
        note = f"The power is that of a two-sided t-test at p < {0.05 / (study['tests'] or 1):.2g}, with equal spreads."
    elif study["external"]:
        note = "The power is the chance that a finished model is shown to beat the baseline on these subjects."
    else:
        note = (
            f"The power is the chance that the model is shown to beat the baseline, in {study['repeats']} x "
            f"{study['folds']}-fold cross-validation. It must reach the expected score when trained on this cohort: "
            "fewer subjects train a worse model, and published scores are often too high."
        )
    note += " Count a family as one subject, and recruit more for recordings that will be unusable."
    click.echo("\n" + textwrap.fill(note, 100))


def _expectations(
    balanced_accuracy: float | None,
    correlation: float | None,
    effect_size: float | None,
    groups: tuple[float, ...] | None,
    tests: int | None,
    folds: int,
    repeats: int,
    external: bool,
) -> tuple[str, list[Expected]]:
    from gadray.stats.power import BalancedAccuracy, Correlation, GroupDifference

    if sum(value is not None for value in (balanced_accuracy, correlation, effect_size)) > 1:
        raise click.UsageError("Give only one of --balanced-accuracy, --correlation and --effect-size.")
    if tests and effect_size is None:
        raise click.UsageError("--tests counts group differences. Give --effect-size too, or remove it.")
    shares, inflation = groups or (0.5, 0.5), 1.0 if external else 1 / repeats + folds / (folds - 1)
    if effect_size is not None:
        if len(shares) > 2 or external:
            raise click.UsageError("--effect-size compares two groups of one cohort. Correct --groups or --external.")
        return "effect size", [GroupDifference(effect_size, shares, tests or 1)]
    if correlation is not None:
        if groups:
            raise click.UsageError("A continuous target has no groups. Remove --groups.")
        return "correlation", [Correlation(correlation, inflation)]
    if balanced_accuracy is not None and balanced_accuracy <= 1 / len(shares):
        raise click.UsageError(f"--balanced-accuracy must be above chance, which is {1 / len(shares):.2g}.")
    values = [balanced_accuracy] if balanced_accuracy else _USUAL_ACCURACIES
    return "balanced accuracy", [BalancedAccuracy(value, shares, inflation) for value in values]


def _group_sizes(expected: Expected, subjects: int | None, power: float, width: float) -> list[int]:
    from gadray.stats.power import MOST_SUBJECTS, fewest_subjects, subjects_needed

    if subjects is not None:
        if not fewest_subjects(expected) <= subjects <= MOST_SUBJECTS:
            raise click.UsageError(f"--subjects must be from {fewest_subjects(expected)} to {MOST_SUBJECTS:,} here.")
        sizes = [round(subjects * share) for share in expected.shares[1:]]
        return [subjects - sum(sizes), *sizes]
    needed = subjects_needed(expected, lambda size: expected.power(size) >= power and expected.width(size) <= width)
    if needed is None:
        raise click.UsageError(f"Not even {MOST_SUBJECTS:,} subjects would do. Ask for less, or expect more.")
    return [math.ceil(needed * share - 1e-9) for share in expected.shares]
