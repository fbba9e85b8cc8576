# Stethoscope sounds with a CTG rate per 10 s.
_target_: data_modules.public.PublicDataModule
name: sufhsdb
root: null # default: FPCG_DATA, else ./data
records: null # names or patterns; default: all that are on disk
hearts: fetal # fetal, maternal or both
