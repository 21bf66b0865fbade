# Band covariances in tangent space, then a regularised linear model, tested on subjects that it has never seen.
# Report the row `auto`. The template `diagnosis` is faster, and the one to start from.
#
# As it is, this runs on a simulated cohort. For your own, with a column `group` in participants.tsv:
#   gadray submit tangent_space.yaml --data path/to/cohort
# For another montage add --set 'data.channels=[F3, F4, T7, T8, O1, O2]'. Recordings need 125 Hz or more, and
# a minute of each will do.
name: tangent_space

data:
  simulate: {groups: {HC: 15, GAD: 15}, seconds: 60}

preprocess:
  rate: 125
  band: [1, 45]       # All that lies between drift and the mains.
  # ICA takes different directions out of each recording, and in tangent space a missing direction looks like
  # a large effect. Eye and muscle activity therefore stays in: if your groups may differ in it, compare with
  # --set preprocess.artifacts=ica.
  artifacts: none

bands:
  delta: [1, 4]
  theta: [4, 8]
  alpha1: [8, 10]
  alpha2: [10, 13]
  beta1: [13, 20]
  beta2: [20, 30]
  gamma: [30, 45]

windows:
  seconds: [5]        # Five cycles at 1 Hz, and an artifact costs a one-minute recording only a twelfth.
  store_epochs: false

features: [covariance]

target: {column: group, task: classification}

# The inner folds choose among these. They are few, since a few dozen subjects cannot rank many.
models:
  - {model: tangent_space, name: per_recording, params: {level: recording}}
  - {model: tangent_space, name: per_window, params: {level: window}}
  - {model: tangent_space, name: blend, params: {level: both}}

search:
  trials: 6           # Only the strength of the penalty is searched.
  inner_folds: 3
  objective: log_loss # Counts of a few dozen subjects tie, and jump with a single one.

evaluation:
  splits: [subject]
  folds: 5
  repeats: 3
