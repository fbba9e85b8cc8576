# Chest sounds of infants, with S1 checked by experts. Only the labelled stretches are scored.
_target_: data_modules.public.PublicDataModule
name: circor
root: null # default: FPCG_DATA, else ./data
records: null # names or patterns; default: all that are on disk
hearts: infants # infants, children (older), pregnant (no fetus is heard), a list of these, or all
