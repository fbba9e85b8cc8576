# 20-minute fetal phonocardiograms at 333 Hz.
_target_: data_modules.public.PublicDataModule
name: fpcgdb
root: null # default: FPCG_DATA, else ./data
records: null # names or patterns; default: all that are on disk
clips: false # add the 10 s .mat clips of women with no full record
