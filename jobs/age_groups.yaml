# Patients with GAD under or from age 50 (Wang et al. 2022, doi:10.3389/fnhum.2022.1074587).
#
# It uses a simulated cohort until it is given one:
#
#   gadray submit age_groups.yaml --quick
#   gadray submit age_groups.yaml --data my_cohort
name: age_groups
data:
  simulate: {groups: {GAD: 78}, seconds: 600}
  where: {group: [GAD]}
windows:
  seconds: [4]
  overlap: 0.5
  store_epochs: false
features: [absolute_power, {feature: fuzzy_entropy, membership: exponential}, pli]
# most_probable is the paper's rule, which suits its accuracy. Remove it to treat both classes as equally common.
target: {column: age, task: classification, threshold: 50, decision: most_probable}
models:
  - svm
  - random_forest
  - knn
  # Each band alone.
  - {model: svm, name: svm_theta, bands: [theta]}
  - {model: random_forest, name: random_forest_theta, bands: [theta]}
  - {model: knn, name: knn_theta, bands: [theta]}
  - {model: svm, name: svm_alpha1, bands: [alpha1]}
  - {model: random_forest, name: random_forest_alpha1, bands: [alpha1]}
  - {model: knn, name: knn_alpha1, bands: [alpha1]}
  - {model: svm, name: svm_alpha2, bands: [alpha2]}
  - {model: random_forest, name: random_forest_alpha2, bands: [alpha2]}
  - {model: knn, name: knn_alpha2, bands: [alpha2]}
  - {model: svm, name: svm_beta, bands: [beta]}
  - {model: random_forest, name: random_forest_beta, bands: [beta]}
  - {model: knn, name: knn_beta, bands: [beta]}
search:
  trials: 0               # The paper's settings are the defaults.
  inner_folds: 1          # Only the row auto needs an inner score.
evaluation:
  splits: [subject, segment]
  folds: 5
  repeats: 10
