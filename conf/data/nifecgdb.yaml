# Thoracic and abdominal ECG of one woman; only her own beats are labelled.
_target_: data_modules.public.PublicDataModule
name: nifecgdb
root: null # default: FPCG_DATA, else ./data
records: null # names or patterns; default: all that are on disk
