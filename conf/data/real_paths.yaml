# Real fetuses (fpcgdb) mixed into one adult heart that several sensors heard at once (docs/simulator.md).
# Every record is a test record.
_target_: data_modules.real_paths.RealPathsDataModule
root: null  # holds chest_array/ and fpcgdb/; default: FPCG_DATA, else ./data
layout: pair  # pair (chest and abdomen), array (abdominal sensors only) or chest_and_array
channels: 4  # abdominal sensors of an array
sensor: null  # acoustic or piezo; null is piezo for an array, and acoustic otherwise
records: 36
seed: 0
snr_db: -10.0  # within 15-200 Hz, at the first abdominal sensor; a list gives its values in turn
fetus: true  # false: the adult alone, where any fetal rate is a false one
hearts: null  # a list of files of chest_array/, as in [a, gated]; null takes all but gated
fetuses: null  # a list of women of fpcgdb, as in [p01, p06]; null takes those with labelled beats
