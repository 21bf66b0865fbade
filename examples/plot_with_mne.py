"""Map each group's relative alpha power with MNE, from the signal as a run cleaned it.

    python plot_with_mne.py gadray.zarr alpha.png

A continuous target is split at its median.
"""

import argparse

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd

import gadray

ALPHA_HZ = (8, 13)

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("store", help="a store with a finished run")
parser.add_argument("picture", help="the file to write")
arguments = parser.parse_args()
store = gadray.open_store(arguments.store)

epochs = store.mne_epochs(window=max(store.results()["window"].dropna()))
spectrum = epochs.compute_psd(method="welch", fmin=4, fmax=30, verbose="error")
power, frequencies = spectrum.get_data(return_freqs=True)
in_alpha = (frequencies >= ALPHA_HZ[0]) & (frequencies < ALPHA_HZ[1])
share = pd.DataFrame(power[..., in_alpha].sum(axis=-1) / power.sum(axis=-1), columns=epochs.ch_names)

# Subjects first, so that a long recording does not outweigh a short one.
subjects = epochs.metadata["subject"].to_numpy()
by_subject = share.groupby(subjects).mean()
group = epochs.metadata["target"].groupby(subjects).first()
if not store.info().classes:
    group = pd.Series(np.where(group > group.median(), "above the median", "at or below the median"), group.index)
by_group = by_subject.groupby(group).mean()

figure, axes = plt.subplots(1, len(by_group), figsize=(3 * len(by_group) + 1, 3), layout="constrained")
limits = (by_group.min(axis=None), by_group.max(axis=None))
for axis, (name, values) in zip(axes, by_group.iterrows(), strict=True):
    image, _ = mne.viz.plot_topomap(values.to_numpy(), epochs.info, axes=axis, vlim=limits, cmap="viridis", show=False)
    axis.set_title(f"{name} (n = {(group == name).sum()})", parse_math=False)
figure.colorbar(image, ax=axes, label="Alpha's share of 4-30 Hz")
if store.info().simulated:
    figure.suptitle("Simulated data")
figure.savefig(arguments.picture, dpi=120)
print(by_group.round(2).to_string())
