# HC, GAD or depression from PLI, with a stacked ensemble (Fang et al. 2024, doi:10.3390/brainsci14030245).
#
# At full size this is work for a cluster. It uses a simulated cohort until it is given one:
#
#   gadray submit three_class_ensemble.yaml --quick
#   gadray submit three_class_ensemble.yaml --data my_cohort --cluster slurm.yaml
name: three_class_ensemble
data:
  simulate: {groups: {HC: 38, GAD: 45, DD: 42}, seconds: 600}
windows:
  seconds: [2, 4, 6, 8, 10, 12, 14, 16]
  store_epochs: false
features: [pli]
target: {column: group, task: classification}
models:
  - lightgbm
  - xgboost
  - catboost
  - ensemble
  # Joint selection and each band alone, at the paper's best window length.
  - model: ensemble
    name: ensemble_selected
    windows: [12]
    select: {method: joint, repeats: 100, sizes: [30, 60, 90, 120, 160, 200, 235, 280, 360, 480]}
  - {model: ensemble, name: ensemble_theta, bands: [theta], windows: [12]}
  - {model: ensemble, name: ensemble_alpha1, bands: [alpha1], windows: [12]}
  - {model: ensemble, name: ensemble_alpha2, bands: [alpha2], windows: [12]}
  - {model: ensemble, name: ensemble_beta, bands: [beta], windows: [12]}
search: {trials: 30, objective: f1_macro}
evaluation:
  splits: [subject, segment]
  folds: 5
  repeats: 5
