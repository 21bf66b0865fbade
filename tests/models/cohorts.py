"""Small tables of features with a known answer, for tests that need no EEG."""

import numpy as np

from gadray.models.protocol import Samples


def table(classes, *, subjects=18, windows=6, features=12, effect=2.0, fingerprint=0.5, seed=0):
    """The first three features follow the label, and each subject has an offset of its own in all."""
    rng = np.random.default_rng(seed)
    labels = np.arange(subjects) % classes if classes else rng.uniform(0, 40, subjects)
    means = fingerprint * rng.normal(size=(subjects, features))
    means[:, :3] += effect * (labels if classes else labels / 20)[:, None]
    subject = np.repeat(np.arange(subjects), windows)
    x = (means[subject] + rng.normal(size=(len(subject), features))).astype(np.float32)
    return Samples(x, subject, subject, labels[subject])


def fitted(family, params, context, samples):
    model = family(params, context)
    model.fit(samples)
    return model


def two_groups(kind, sizes, windows=(5, 5), *, effect=1.0, features=12, seed=0):
    """Controls and patients in these numbers, with these many windows each, as a model's `input` of this kind.

    Subjects differ among themselves about as much as the groups do, so that no model separates them fully.
    """
    rng = np.random.default_rng(seed)
    labels = np.repeat([0, 1], sizes)
    subject = np.repeat(np.arange(len(labels)), np.take(windows, labels))
    traits = rng.normal(size=(len(labels), features))
    traits[:, :3] += 1.3 * effect * labels[:, None]
    x = traits[subject] + 0.6 * rng.normal(size=(len(subject), features))
    if kind == "recording":
        rows = np.arange(len(labels))
        views = np.zeros(len(rows), [("power", np.float32, (1, features))])
        views["power"] = [[x[subject == row].mean(axis=0)] for row in rows]
        return Samples(views, rows, rows, labels)
    if kind != "features":  # Four channels of a 16 Hz rhythm in noise, whose amplitudes are the first features.
        phase = rng.uniform(0, 2 * np.pi, (len(x), 4, 1))
        x = np.exp(0.3 * x[:, :4, None]) * np.sin(0.8 * np.arange(80) + phase) + 0.3 * rng.normal(size=(len(x), 4, 80))
    if kind == "covariance":
        x = (x @ x.mT / 80)[:, None]
    return Samples(x.astype(np.float32), subject, subject, labels[subject])
