# Severity against window length: a small sweep that ends in a few minutes on a laptop.
#
# As it is, it runs on a simulated cohort. For your own recordings:
#
#   gadray check my_cohort
#   gadray submit window_sweep.yaml --data my_cohort --set target.column=my_scale
#
# For a diagnosis, add:  --set target.column=group --set target.task=classification
#
# The searches and the nets here are tiny. To scale up, remove each model's params, space and bands, and raise
# search and evaluation to the values in their comments. severity_regression.yaml is that job.
name: window_sweep
data:
  simulate: {groups: {HC: 12, GAD: 12}, seconds: 120}
windows:
  seconds: [4, 6, 10]
  store_epochs: [10]
features: [pli]
target: {column: hama, task: regression}
models:
  - model: lightgbm
    params: {max_rounds: 60, patience: 15, feature_fraction: 0.3}
    space: {num_leaves: {int: [4, 16]}, learning_rate: {loguniform: [0.05, 0.2]}}
  - model: xgboost
    params: {max_rounds: 60, patience: 15, colsample_bytree: 0.3}
    space: {max_depth: {int: [2, 4]}, learning_rate: {loguniform: [0.05, 0.2]}}
  - model: catboost
    params: {max_rounds: 60, patience: 15}
    space: {depth: {int: [2, 4]}, learning_rate: {loguniform: [0.1, 0.3]}}
  - model: mlp
    bands: [beta]
    trials: 0
    params: {num_layers: 1, width: 32, learning_rate: 0.003, batch_size: 32, max_epochs: 60}
  - model: cnn1d
    bands: [beta]
    trials: 0
    params: {num_layers: 1, filters: 4, width: 32, learning_rate: 0.003, batch_size: 32, max_epochs: 60}
  - model: conv_gmlp
    bands: [beta]
    trials: 0
    # On so few subjects it overfits within a few epochs, unless it has layer norm and a strong weight decay.
    params: {d_channel: 8, num_layers: 1, d_ffn: 8, norm: layer, learning_rate: 0.03, weight_decay: 1,
             batch_size: 32, max_epochs: 60}
search:
  strategy: race    # Screens the trials on cheap fits. tpe runs each in full.
  trials: 4         # 30
  inner_folds: 1    # 3
evaluation:
  splits: [subject, segment]
  folds: 3          # 5
  repeats: 1        # 3
