# Diagnosis from power, entropy and PLI together (Shen et al. 2022, doi:10.3390/s22145420).
#
# It uses a simulated cohort until it is given one:
#
#   gadray submit multidimensional_diagnosis.yaml --quick
#   gadray submit multidimensional_diagnosis.yaml --data my_cohort
name: multidimensional_diagnosis
data:
  simulate: {groups: {HC: 36, GAD: 45}, seconds: 600}
preprocess:
  rate: 100
windows:
  seconds: [4]
  overlap: 0.5
  store_epochs: false
features: [relative_power, fuzzy_entropy, pli]
# most_probable is the paper's rule, which suits its accuracy. Remove it to treat both classes as equally common.
target: {column: group, task: classification, decision: most_probable}
models:
  - {model: svm, select: anova}
  - {model: random_forest, select: anova}
  # The paper does not say how long a perceptron trains. This stops it once it fits nearly all its windows.
  - {model: bp_bagging, select: anova, params: &stop {stop_loss: 0.05}}
  # Each band alone.
  - {model: svm, name: svm_theta, bands: [theta], select: anova}
  - {model: random_forest, name: random_forest_theta, bands: [theta], select: anova}
  - {model: bp_bagging, name: bp_bagging_theta, bands: [theta], select: anova, params: *stop}
  - {model: svm, name: svm_alpha1, bands: [alpha1], select: anova}
  - {model: random_forest, name: random_forest_alpha1, bands: [alpha1], select: anova}
  - {model: bp_bagging, name: bp_bagging_alpha1, bands: [alpha1], select: anova, params: *stop}
  - {model: svm, name: svm_alpha2, bands: [alpha2], select: anova}
  - {model: random_forest, name: random_forest_alpha2, bands: [alpha2], select: anova}
  - {model: bp_bagging, name: bp_bagging_alpha2, bands: [alpha2], select: anova, params: *stop}
  - {model: svm, name: svm_beta, bands: [beta], select: anova}
  - {model: random_forest, name: random_forest_beta, bands: [beta], select: anova}
  - {model: bp_bagging, name: bp_bagging_beta, bands: [beta], select: anova, params: *stop}
search:
  trials: 0               # The paper searches nothing.
  inner_folds: 1          # Only the row auto needs an inner score.
evaluation:
  splits: [subject, segment]
  scheme: holdout
  test_size: 0.2
  repeats: 10
