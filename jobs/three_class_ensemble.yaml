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
# most_probable is the paper's rule, which suits its accuracy. Remove it to treat all classes as equally common.
target: {column: group, task: classification, decision: most_probable}
models:
  - lightgbm
  - xgboost
  - catboost
  - ensemble
  # The paper's Table 5: all four models on the jointly selected features, at its best window length.
  # They share one selection.
  - model: ensemble
    name: ensemble_selected
    windows: [12]
    select: &joint {method: joint, repeats: 100, sizes: [30, 60, 90, 120, 160, 200, 235, 280, 360, 480]}
  - {model: lightgbm, name: lightgbm_selected, windows: [12], select: *joint}
  - {model: xgboost, name: xgboost_selected, windows: [12], select: *joint}
  - {model: catboost, name: catboost_selected, windows: [12], select: *joint}
  # The same on those of the selected features that lie in one band.
  - {model: lightgbm, name: lightgbm_theta, windows: [12], select: {<<: *joint, band: theta}}
  - {model: xgboost, name: xgboost_theta, windows: [12], select: {<<: *joint, band: theta}}
  - {model: catboost, name: catboost_theta, windows: [12], select: {<<: *joint, band: theta}}
  - {model: ensemble, name: ensemble_theta, windows: [12], select: {<<: *joint, band: theta}}
  - {model: lightgbm, name: lightgbm_alpha1, windows: [12], select: {<<: *joint, band: alpha1}}
  - {model: xgboost, name: xgboost_alpha1, windows: [12], select: {<<: *joint, band: alpha1}}
  - {model: catboost, name: catboost_alpha1, windows: [12], select: {<<: *joint, band: alpha1}}
  - {model: ensemble, name: ensemble_alpha1, windows: [12], select: {<<: *joint, band: alpha1}}
  - {model: lightgbm, name: lightgbm_alpha2, windows: [12], select: {<<: *joint, band: alpha2}}
  - {model: xgboost, name: xgboost_alpha2, windows: [12], select: {<<: *joint, band: alpha2}}
  - {model: catboost, name: catboost_alpha2, windows: [12], select: {<<: *joint, band: alpha2}}
  - {model: ensemble, name: ensemble_alpha2, windows: [12], select: {<<: *joint, band: alpha2}}
  - {model: lightgbm, name: lightgbm_beta, windows: [12], select: {<<: *joint, band: beta}}
  - {model: xgboost, name: xgboost_beta, windows: [12], select: {<<: *joint, band: beta}}
  - {model: catboost, name: catboost_beta, windows: [12], select: {<<: *joint, band: beta}}
  - {model: ensemble, name: ensemble_beta, windows: [12], select: {<<: *joint, band: beta}}
# race screens the trials on cheap fits. To run all of them in full, as the paper does: --set search.strategy=tpe
search: {trials: 30, objective: f1_macro, strategy: race}
evaluation:
  splits: [subject, segment]
  folds: 5
  repeats: 5
