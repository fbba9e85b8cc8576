# Real fetal (fpcgdb) and maternal (sufhsdb) sounds through simulated body paths (docs/simulator.md).
_target_: data_modules.remix.RemixDataModule
root: null  # holds fpcgdb/ and sufhsdb/; default: FPCG_DATA, else ./data
records: 24
duration_s: 60.0
seed: 0
snr_db: -10.0
path_change_share: 0.5
sensor: acoustic  # acoustic, interferometer, piezo or pvdf
labelled: true  # false: excerpts from anywhere in a record, without beat truth
clips: 0  # further fetal donors, from the unlabelled 10 s clips
loose_sensor: false
body: linear  # or hard, where no fixed filter explains the abdomen from the chest
hardness: null  # of the hard body: 0 nearly linear, 1 like real paths, up to 1.5; null draws it
fetuses: null  # a list of women of fpcgdb, as in [p01, p22]; null takes all, with `clips`
mothers: null  # a list of women of sufhsdb, as in [19, 27]
