# Adult hearts at 110-190 bpm and no fetus: any rate shown is false. For testing only.
_target_: data_modules.public.PublicDataModule
name: after_running
root: null # default: FPCG_DATA, else ./data
records: null # names or patterns; default: all that are on disk
