"""The manual's page on the papers, from the stores of their runs."""

import pandas as pd

import gadray
from benchmarks.papers.runs import PAPERS
from gadray.report.run_tables import where

TEXT = """\
# The papers' methods on real EEG

Each of [the five papers'](methods.md) jobs, with its features, its model sizes and both splits, on the closest task in
a public cohort. **The cohorts and the disorders are not the papers'.** They studied GAD, in private recordings of ten
minutes. These are three minutes of depression (Mumtaz 2016, doi:10.6084/m9.figshare.4244171) or of dementia (Miltiadous
et al. 2023, doi:10.3390/data8060095). So no figure here confirms or refutes a published one. They show that gadray's
versions of the methods work at full size, and what each protocol measures.

`make papers` runs it all and writes this page. The fits took {hours:.1f} hours in all, each on one core.

## Each paper's best model

Scores are accuracy, or for Luo the mean absolute error (MAE) in points, with 95% intervals.

{headlines}

- **By window** is the papers' protocol. A person's windows are on both sides of the split.
- **By subject** tests people whom the model has never seen, which is what a user of it would get.
- **By window, shuffled** is the papers' protocol after the labels were shuffled among the people. There is then nothing
  to learn about the target, so whatever beats guessing comes from [recognising people](evaluation.md).
- **The recipe** is [`diagnosis.yaml` or `severity.yaml`](recipes.md) on the same people, by subject, in its own 3 x 5
  folds.
- **Guessing** is the training data's largest class or median, by window.

Compare the shuffled column with the one by window: where the two are alike, that score says nothing about the target.

A single holdout tests 11 to 18 people, so its interval by subject is wide. In Mumtaz, the recording set-up goes with
the diagnosis, which can raise any score there.

## The tasks, and what was cut

{tasks}

Miltiadous is re-referenced to the average, which the papers do not do. A large signal is common to its channels and
hides their phase lags, and gadray flags most of its recordings for that. The choice was made with the scores
by window of both references in view, for MMSE.

## Every model

The models of one paper share their test sets. `lightgbm` under Liu is not in that paper: it has relative power and PLI,
and is there to check the nets against. The last column has what early stopping kept, by window and by subject. By
subject it goes by as few as four people, and can keep a net that has hardly been trained.

{models}
"""


def markdown(rows):
    columns = list(rows[0])
    lines = [columns, ["---"] * len(columns), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def score(paper, store, run, model, split):
    """Return a score per window under the segment split, and per subject with its interval under the other."""
    metric, level = "mae" if paper.regresses else "accuracy", "subject" if split == "subject" else "epoch"
    rows = where(store.results(run), model=model, split=split, metric=metric, level=level)
    mean, low, high = (rows[column].item() for column in ("mean", "ci_low", "ci_high"))
    if paper.regresses:
        return f"{mean:.2f}" + (f" ({low:.1f}-{high:.1f})" if split == "subject" else "")
    return f"{mean:.0%} ({100 * low:.0f}-{100 * high:.0f})" if split == "subject" else f"{mean:.1%}"


def page(paths):
    headlines, tasks, models, seconds = [], [], [], 0.0
    for paper in PAPERS:
        store, name, best = gadray.open_store(paths[paper.name]), paper.name.lower(), paper.model["model"]
        own = f"{name}_model" if paper.apart else name
        headlines.append(
            {
                "Paper": paper.name,
                "Model": f"`{best}`",
                "Published, by window": paper.published,
                "Ours, by window": score(paper, store, own, best, "segment"),
                "By subject": score(paper, store, own, best, "subject"),
                "By window, shuffled": score(paper, store, f"{name}_shuffled", best, "segment"),
                "The recipe": score(paper, store, f"{name}_recipe", "auto", "subject"),
                "Guessing": score(paper, store, own, "baseline", "segment"),
            }
        )
        people = store.recordings(own).query("status == 'ok'")["subject"].nunique()
        task = f"{paper.task}: {people} people of {paper.cohort.partition('-')[0].title()}"
        tasks.append({"Paper": f"{paper.name}, doi:{paper.doi}", "Task": task, "Cut": paper.cut})
        fits = pd.concat(store.fits(run).assign(run=run) for run in paper.runs())
        seconds += fits["seconds"].sum()
        fits = fits[fits["run"].isin([own, name]) & ~fits["model"].isin(["auto", "baseline"])]
        for (run, model), rows in fits.groupby(["run", "model"], sort=False, observed=True):
            kept = rows.groupby("split", observed=True)["rounds"].median()
            models.append(
                {
                    "Paper": paper.name,
                    "Model": f"`{model}`",
                    "By window": score(paper, store, run, model, "segment"),
                    "By subject": score(paper, store, run, model, "subject"),
                    "Rounds or epochs kept": ""
                    if kept.isna().any()
                    else f"{kept['segment']:.0f}, {kept['subject']:.0f}",
                }
            )
    tables = {"headlines": markdown(headlines), "tasks": markdown(tasks), "models": markdown(models)}
    return TEXT.format(hours=seconds / 3600, **tables)
