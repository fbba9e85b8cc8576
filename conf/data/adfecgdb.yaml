# Four abdominal ECG leads in labour, labelled from a scalp lead.
_target_: data_modules.public.PublicDataModule
name: adfecgdb
root: null # default: FPCG_DATA, else ./data
records: null # names or patterns; default: all that are on disk
