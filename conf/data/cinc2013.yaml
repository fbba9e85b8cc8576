# Set A of the 2013 challenge: four abdominal ECG leads, fetal QRS labels.
_target_: data_modules.public.PublicDataModule
name: cinc2013
root: null # default: FPCG_DATA, else ./data
records: null # names or patterns; default: all that are on disk
drop_unreliable: false # leave out the seven records that published work drops
