kind: kfold
folds: 5
fold: null  # null runs every fold
val_fraction: 0.2
split_seed: 0
