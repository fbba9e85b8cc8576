# Leave one subject out.
kind: loso
fold: null  # null runs every fold
val_fraction: 0.2
split_seed: 0
