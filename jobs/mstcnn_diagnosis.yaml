# Diagnosis from the signal itself, with MSTCNN (Liu et al. 2023, doi:10.3389/fpsyt.2023.1310323).
#
# At full size this is work for GPUs. It uses a simulated cohort until it is given one:
#
#   gadray submit mstcnn_diagnosis.yaml --quick
#   gadray submit mstcnn_diagnosis.yaml --data my_cohort --cluster slurm.yaml
name: mstcnn_diagnosis
data:
  simulate: {groups: {HC: 36, GAD: 45}, seconds: 600}
bands:
  theta: [4, 8]
  alpha1: [8, 10]
  alpha2: [10, 13]
  beta1: [13, 20]
  beta2: [20, 30]
  beta: [13, 30]
  alpha2_beta: [10, 30]
  alpha_beta: [8, 30]
windows:
  seconds: [4]
features: []
# most_probable is the paper's rule, which suits its accuracy. Remove it to treat both classes as equally common.
target: {column: group, task: classification, decision: most_probable}
models:
  - mstcnn                # with squeeze-and-excitation attention
  - eegnet
  - {model: mrcnn, params: {head: mean}}
  - cnn_lstm
  # Attention.
  - {model: mstcnn, name: mstcnn_cbam, params: {attention: cbam}}
  - {model: mstcnn, name: mstcnn_eca, params: {attention: eca}}
  - {model: mstcnn, name: mstcnn_no_attention, params: {attention: none}}
  # The four other branches.
  - {model: mstcnn, name: temporal_plain, params: {attention: none, branch: temporal_plain}}
  - {model: mstcnn, name: temporal, params: {attention: none, branch: temporal}}
  - {model: mstcnn, name: joint_kernel, params: {attention: none, branch: joint}}
  - {model: mstcnn, name: temporal_spatial, params: {attention: none, branch: temporal_spatial}}
  # Each band alone.
  - {model: mstcnn, name: mstcnn_theta, bands: [theta]}
  - {model: mstcnn, name: mstcnn_alpha1, bands: [alpha1]}
  - {model: mstcnn, name: mstcnn_alpha2, bands: [alpha2]}
  - {model: mstcnn, name: mstcnn_beta1, bands: [beta1]}
  - {model: mstcnn, name: mstcnn_beta2, bands: [beta2]}
  - {model: mstcnn, name: mstcnn_13_30, bands: [beta]}
  - {model: mstcnn, name: mstcnn_10_30, bands: [alpha2_beta]}
  - {model: mstcnn, name: mstcnn_8_30, bands: [alpha_beta]}
search:
  trials: 0               # The paper searches nothing.
  inner_folds: 1          # Only the row auto needs an inner score.
evaluation:
  splits: [subject, segment]
  folds: 10
  repeats: 1
