kind: holdout
val_fraction: 0.2
test_fraction: 0.25
split_seed: 0
