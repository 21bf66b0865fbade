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
