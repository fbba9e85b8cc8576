# Ten seconds of five abdominal and three thoracic ECG leads; no labels.
_target_: data_modules.public.PublicDataModule
name: daisy
root: null # default: FPCG_DATA, else ./data
records: null # names or patterns; default: all that are on disk
