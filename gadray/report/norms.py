"""What the report says of the deviations from the norms: its sentences and its methods."""

from collections.abc import Iterator

import pandas as pd

from gadray.printing import counted, feature_name, first_few, listed
from gadray.report.run_tables import RunTables, groups
from gadray.stats.norms import BEYOND

REFERENCE = "reference group"


def by_group(deviations: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Return the rows with a z-score of the reference group, and then those of each other group."""
    rows = deviations.dropna(subset="z")
    others = rows[~rows["in_norms"]]
    named = [(name or "the others", own) for name, own in groups(others.astype({"group": str}), "group")]
    return [(REFERENCE, rows[rows["in_norms"]]), *sorted(named, key=lambda item: item[0])]


def deviation_checks(deviations: pd.DataFrame) -> Iterator[tuple[str, str, str]]:
    if deviations.empty:
        return
    shares, overlaps = [], []
    for name, own in by_group(deviations):
        beyond = own["z"].abs() > BEYOND
        shares.append(f"{beyond.mean():.1%} in {'the held-out ' * (name == REFERENCE)}{name}")
        most = beyond.groupby([own["feature"], own["band"], own["item"]], observed=True).mean().max()
        overlaps += [f"{most:.0%} of {name}"] * (name != REFERENCE)
    message = f"Values lie beyond z = {BEYOND}, where chance gives 5%: {listed(shares)}."
    yield "norms", "info", message + f" At any one place, at most {listed(overlaps)} deviate." * bool(overlaps)
    flagged = deviations[(deviations["flag"] != "") & ~deviations["in_norms"]].drop_duplicates("subject")
    if len(flagged):
        named = first_few((f"{row.subject}: {row.flag}" for row in flagged.itertuples()), 3, semicolons=True)
        message = f"The norms may not hold for {counted(len(flagged), 'subject')} ({named})."
        yield "norms_range", "warning", f"{message} They are never extrapolated: the range's end stands in."


def norms_methods(run: RunTables) -> Iterator[str]:
    norms, table = run.job.norms, run.table("deviations")
    if norms is None or table.empty:
        return
    condition = listed(f"{column} was {' or '.join(map(str, values))}" for column, values in norms.where.items())
    count = table.loc[table["in_norms"], "subject"].nunique()
    yield (
        f"Norms of {listed(map(feature_name, table['feature'].unique()))}, with windows of "
        f"{min(run.job.windows.seconds):g} s, were fitted on one recording from each of the {count} subjects whose "
        f"{condition} (after Rutherford et al. 2022, doi:10.1038/s41596-022-00696-5). Positive features were first "
        "given a Box-Cox transformation, one for each band."
    )
    if norms.covariates:
        yield (
            f"The mean depended on {listed(norms.covariates)}, with numbers as restricted cubic splines. From 30 "
            "subjects on, the log variance depended on them linearly, with shrinkage."
        )
    yield (
        "z-scores came from the t distribution of a new observation (Crawford and Garthwaite 2006, "
        "doi:10.1037/0894-4105.20.3.259), and each reference subject's from norms that were fitted without them."
    )
