# The recipe to start from for a new cohort with a diagnosis: cross-spectra and power spectra of each
# recording, combined by kernel ridge regression, and tested on subjects that it has never seen. Report the
# row `auto` with its permutation p.
#
# As it is, this runs on a simulated cohort. For your own, with a column `group` in participants.tsv:
#   gadray submit diagnosis.yaml --data path/to/cohort
# For another column add --set target.column=NAME. Any montage will do, sampled above 90 Hz, and a minute of
# each recording is enough.
name: diagnosis

data:
  simulate: {groups: {HC: 15, GAD: 15}, seconds: 60}
  channels: common    # Every electrode that the recordings share.

preprocess:
  rate: 125
  band: [1, 45]       # All that lies between drift and the mains.
  reference: average  # So that it does not matter which reference the amplifier used.
  # ICA takes different directions out of each recording, and in tangent space a missing direction looks like
  # a large effect. Eye and muscle activity therefore stays in. If the run's negative controls say that it goes
  # with your target, compare with --set preprocess.artifacts=ica.
  artifacts: none
  reject_uv: auto     # From each recording's own amplitudes, so that no device or age group is lost.
  max_bad_channels: 4

bands:                # For the group differences, the band scores and the summary of importance.
  delta: [1, 4]
  theta: [4, 8]
  alpha1: [8, 10]
  alpha2: [10, 13]
  beta1: [13, 20]
  beta2: [20, 30]
  gamma: [30, 45]

windows:
  seconds: [2]        # Short, so that an artifact costs little.
  overlap: 0.5
  store_epochs: false

features: [power_share]   # For the group differences. The model has its own.

target: {column: group, task: classification}

models:
  - model: multiview  # It needs no search.
    params: {matrix_weight: 2}
    # The model stops at 20 Hz: above that, muscle and the amplifier's filters can pass for the brain. The band
    # scores show what the higher frequencies hold. To widen the band, raise up_to in all four lines, to 30 or 45.
    features:         # Normalised, so that the amplifier's gain does not matter.
      - {feature: cross_spectrum, up_to: 20, normalize: true, shrinkage: 0.03}
      - {feature: cross_spectrum, up_to: 20, normalize: true, shrinkage: 0.03, resolution: 1, spacing: log}
      - {feature: spectrum, up_to: 20, normalize: gain, spacing: log}
      - {feature: spectrum, up_to: 20, normalize: true, spacing: log}

search:
  combine: average    # If you add models, auto averages the better ones.
  objective: log_loss # Counts of a few dozen subjects tie, and jump with a single one.

evaluation:
  splits: [subject]
  folds: 5
  repeats: 3
  permutations: 999   # Seconds for multiview. Any other model is fitted again for each one: lower it then.

# Does the result hold? Without the # signs, one submission runs all four combinations and reports them together.
# vary:
#   preprocess.reference: [average, keep]
#   windows.seconds: [2, 4]
