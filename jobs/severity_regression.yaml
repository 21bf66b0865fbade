# HAM-A score from PLI, with boosters and Conv_gMLP (Luo et al. 2026, doi:10.3389/fpsyt.2026.1764932).
#
# At full size this is work for a cluster with GPUs. It uses a simulated cohort until it is given one:
#
#   gadray submit severity_regression.yaml --quick
#   gadray submit severity_regression.yaml --data my_cohort --cluster slurm.yaml
name: severity_regression
data:
  simulate: {groups: {HC: 39, GAD: 80}, seconds: 600}
windows:
  seconds: [2, 4, 6, 8, 10, 12, 14, 16, 18, 20]
  store_epochs: [10]
features: [pli]
target: {column: hama, task: regression}
models:
  - lightgbm
  - xgboost
  - catboost
  - mlp
  - cnn1d
  - conv_gmlp
  # The ablations, at the paper's best window length.
  - {model: conv_gmlp, name: gmlp_sc, windows: [10], params: {order: SC}}
  - {model: conv_gmlp, name: gmlp_layer_norm, windows: [10], params: {norm: layer}}
  - {model: conv_gmlp, name: gmlp_no_norm, windows: [10], params: {norm: none}}
# race screens the trials on cheap fits. To run all of them in full, as the paper does: --set search.strategy=tpe
search: {trials: 30, objective: mae, strategy: race}
evaluation:
  splits: [subject, segment]
  folds: 5
  repeats: 3
