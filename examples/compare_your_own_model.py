"""Test a scikit-learn model on a finished run's own features and folds, beside that run's models.

    python compare_your_own_model.py gadray.zarr

Both are then scored on the same held-out subjects. Choose your model before you look: the best of many tries on
these folds is optimistic.
"""

import argparse

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor
from sklearn.metrics import balanced_accuracy_score, mean_absolute_error

import gadray

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("store", help="a store with a finished run that has one target for each subject")
store = gadray.open_store(parser.parse_args().store)

info = store.info()
window = max(store.results()["window"].dropna())
dataset = store.dataset(window=window, per="recording")
X, y, subjects = dataset
classifies = bool(info.classes)

truth = pd.Series(y).groupby(subjects).first()
folds = store.splits(window, per="recording")
repeat_of_fold = folds.table.drop_duplicates(["repeat", "fold"])["repeat"]
predictions = []
for repeat, (train, test) in zip(repeat_of_fold, folds, strict=True):
    if classifies:
        model = ExtraTreesClassifier(class_weight="balanced", random_state=0).fit(X[train], y[train])
        predicted = pd.DataFrame(model.predict_proba(X[test]), columns=model.classes_)
    else:
        predicted = pd.DataFrame(ExtraTreesRegressor(random_state=0).fit(X[train], y[train]).predict(X[test]))
    predictions.append(predicted.assign(repeat=repeat, subject=subjects[test]))

# As gadray does: average each subject's predictions, score each repeat, and take the mean of the repeats.
scores = []
for _, repeat in pd.concat(predictions).groupby("repeat"):
    by_subject = repeat.drop(columns="repeat").groupby("subject").mean()
    if classifies:
        scores.append(balanced_accuracy_score(truth[by_subject.index], by_subject.idxmax(axis=1).astype(int)))
    else:
        scores.append(mean_absolute_error(truth[by_subject.index], by_subject[0]))

metric = "balanced_accuracy" if classifies else "mae"
theirs = store.results().query("split == 'subject' and level == 'subject' and metric == @metric")
print(theirs[["model", "window", "mean"]].rename(columns={"mean": metric}).round(2).to_string(index=False))
print(f"Your extra trees, at {window:g} s: {np.mean(scores):.2f}")
