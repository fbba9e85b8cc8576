# What the learned detector and the learned mask learn from (docs/models/beat_detector.md).
_target_: data_modules.scenes.SceneDataModule
root: null  # holds the real sets; default: FPCG_DATA, else ./data
real: [fpcgdb, sufhsdb, circor]  # [] leaves only simulated sounds
records: 48  # chest and abdomen mixtures of 14 s in each of train, val and test
seed: 0
drawn: 0  # fresh scenes an epoch, in place of the training records; only the two learned stages can read them
drawn_for: detector  # or mask, or twins
mask: learned_mask  # the mask that the detector's scenes go through; null for none
