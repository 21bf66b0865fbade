"""What the negative controls and the band scores say, as sentences and as tables."""

from collections.abc import Iterator

import pandas as pd

from gadray.printing import decimals, hertz, listed, number, p_equals, p_value, with_interval
from gadray.report.run_tables import RunTables
from gadray.report.tables import Table
from gadray.stats.metrics import metric_name

_Check = tuple[str, str, str]
_MUSCLE_FROM_HZ = 30
_WHAT = {"filter": "Filtering", "muscle": "Muscle activity", "eyes": "Eye activity", "lines": "Line noise"}
_REMEDIES = {
    "filter": "Keep the model to frequencies that every recording passes alike (preprocess.band, or up_to in its "
    "features), or repeat the run on the recordings with one setting.",
    "muscle": "Keep the model below 20 Hz, or below 13 Hz to be safe (up_to in its features, or its bands){ica}.",
    "eyes": "Try a model without the delta band (its bands){ica}.",
    "lines": "Keep the model away from that frequency (its bands), and find out what differed in the room or the "
    "equipment.",
}


def control_checks(controls: pd.DataFrame, artifacts: str = "none") -> Iterator[_Check]:
    """Yield a warning for each control that goes with the target, or one sentence if none does."""
    if controls.empty:
        return
    ica = ", and compare with preprocess.artifacts: ica" if artifacts == "none" else ""
    for _, row in controls[controls["related"]].iterrows():
        message = (
            f"{_WHAT[row['control']]} goes with the target (negative control {row['control']}, {p_equals(row['p'])}): "
            f"{row['finding']}. By itself it gives {_named_score(row)}. {_added(row)}"
        )
        yield "controls", "warning", message + _REMEDIES[row["control"]].format(ica=ica)
    if not controls["related"].any():
        message = f"None of the negative controls ({', '.join(controls['control'])}) is shown to go with the target."
        yield "controls", "info", message


def _added(row: pd.Series) -> str:
    if pd.isna(row["added_p"]):
        return ""
    if row["adds"]:
        return f"The EEG model adds to it ({p_equals(row['added_p'])}), but part of its score may come from it. "
    return f"The EEG model is not shown to add to it ({p_equals(row['added_p'])}), and may be learning only this. "


def band_checks(bands: pd.DataFrame, controls: pd.DataFrame) -> Iterator[_Check]:
    """Yield whether frequencies above the model's predict more than it does, and whether muscle could explain that."""
    if bands.empty:
        return
    predictive = bands[bands["better"]]
    higher = predictive[predictive["above_model"] & (predictive["gain"] > 0)]
    suspect = predictive[predictive["low_hz"] >= _MUSCLE_FROM_HZ]
    if len(higher):
        best = higher.loc[higher["gain"].idxmax()]
        gain = {"gain": best["gain"], "ci_low": best["gain_low"], "ci_high": best["gain_high"]}
        message = (
            f"The higher frequencies {'predict' if best['gain_low'] > 0 else 'may predict'} more than the "
            f"model, which leaves them out: {_alone(best)}, a gain of "
            f"{with_interval(gain, _digits(best), 'gain', '95% interval ')}. {_explanation(best, controls)}"
        )
        yield "higher_frequencies", "info", message
    elif len(suspect):
        best = suspect.loc[suspect["gain"].idxmax()]
        use = "leaves out" if best["above_model"] else "may use"
        message = f"High frequencies, which the model {use}, predict the target too: {_alone(best)}."
        yield "higher_frequencies", "info", f"{message} {_explanation(best, controls)}"


def _alone(band: pd.Series) -> str:
    return f"{band['band']} ({hertz((band['low_hz'], band['high_hz']))}) alone gives {_named_score(band)}"


def _explanation(band: pd.Series, controls: pd.DataFrame) -> str:
    related = set(controls.loc[controls["related"], "control"]) if len(controls) else set()
    if causes := [_WHAT[name].lower() for name in ("muscle", "filter", "lines") if name in related]:
        return f"That could come from {listed(causes)}, which the negative controls found to go with the target."
    if "muscle" not in set(controls.get("control", ())):
        return "These recordings did not allow a check of whether muscle explains that."
    silent = "The negative controls give no sign that muscle or a filter explains that"
    if band["low_hz"] >= _MUSCLE_FROM_HZ:
        return f"{silent}, but from {_MUSCLE_FROM_HZ} Hz up the scalp EEG is largely muscle."
    return f"{silent}. A wider model, chosen after seeing this, needs new subjects to confirm it."


def _digits(row: pd.Series) -> int:
    return decimals([row["score"]]) if row["metric"] == "mae" else 2


def _named_score(row: pd.Series) -> str:
    return f"{metric_name(row['metric'])} {with_interval(row, _digits(row), 'score', '95% interval ')}"


def control_table(run: RunTables) -> Table:
    rows = [
        [
            row["control"],
            with_interval(row, run.digits, "score"),
            p_value(row["p"]),
            "yes" if row["related"] else "no",
            row["finding"],
            "" if pd.isna(row["added_p"]) else f"{'yes' if row['adds'] else 'not shown'} ({p_equals(row['added_p'])})",
        ]
        for _, row in run.table("controls").iterrows()
    ]
    header = ["control", metric_name(run.metric), "p", "related to the target", "through", "the EEG model adds to it"]
    note = (
        "The score is that of a model of the control's measures alone, with its 95% interval. p is from permutation "
        "tests of each measure, corrected for all measures and controls. A ratio of powers counts only if the absolute "
        "power moves with it, so a control can have a high score and not be related."
    )
    if not any(row[4] for row in rows):
        header, rows = header[:4], [row[:4] for row in rows]
    return Table("controls", "Negative controls", header, rows, note, text_columns=(0, 4))


def band_score_table(run: RunTables) -> Table:
    rows = [
        [
            row["band"],
            hertz((row["low_hz"], row["high_hz"])),
            with_interval(row, run.digits, "score"),
            p_value(row["p"]),
            "yes" if row["better"] else "no",
            number(row["gain"], run.digits),
        ]
        for _, row in run.table("band_scores").iterrows()
    ]
    header = ["band", "range", metric_name(run.metric), "p", "beats baseline", "gain over the main result"]
    note = "With 95% intervals, and Holm's correction over the bands. The best of them is optimistic."
    return Table("band_scores", "Each frequency range alone", header, rows, note, text_columns=(0, 1))


def controls_methods(run: RunTables) -> list[str]:
    """Return the sentences for the methods: none for a run without controls or band scores."""
    sentences, controls, bands = [], run.table("controls"), run.table("band_scores")
    if len(controls):
        measured = {
            "filter": "the filters (as stated in the header, and as edges of the spectrum)",
            "muscle": "muscle activity (power above 35 Hz at peripheral electrodes, relative to the quietest ones)",
            "eyes": "eye activity (blinks, and frontal power at 0.5-3 Hz)",
            "lines": "narrow spectral peaks such as the mains",
        }
        test = "Kruskal-Wallis" if run.info.classes else "Spearman"
        sentences.append(
            f"As negative controls, we measured {listed(measured[name] for name in controls['control'])} in each "
            f"recording before preprocessing. Each measure was tested against the target with a {test} permutation "
            "test, corrected by the maximum statistic within a control and by Holm's method across controls. A ratio "
            "of powers counted only if the absolute power changed in the same direction."
        )
    if len(bands):
        sentences.append(
            f"The model {bands['model'].iloc[0]} was also cross-validated on each frequency band alone, in the first "
            "repeat of the same folds (or as many as hold five), with Holm's correction over the bands."
        )
    return sentences
