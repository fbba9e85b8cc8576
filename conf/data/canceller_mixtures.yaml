# The learned canceller's women: real sounds through simulated bodies (docs/models/learned_canceller.md).
_target_: data_modules.canceller_mixtures.CancellerMixturesDataModule
root: null  # holds fpcgdb/ and sufhsdb/; default: FPCG_DATA, else ./data
body: hard  # or linear
hardness: null  # of the hard body: 0 nearly linear, 1 like real paths, up to 1.5; null draws it
per_fetus: 6  # validation and test records of each fetal donor
duration_s: 60.0  # of those records
snr_db: -10.0  # of those records; drawn mixtures lie between -25 and 12 dB
drawn: 750  # new mixtures in a training epoch; 0 trains on one fixed record of each woman
