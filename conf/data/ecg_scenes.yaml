# The labelled ECG records, for testing, and scenes remixed from the training women, to learn from
# (docs/models/qrs_network.md). A scene has been through model=template, whichever model the run has.
_target_: data_modules.ecg_scenes.EcgScenesDataModule
sets: [cinc2013, adfecgdb]
root: null  # default: FPCG_DATA, else ./data
scenes: 1000  # of 20 s, which is also the longest window
calibration_scenes: 600  # further ones, of 40 s, for the detector's quality
drawn: 7800  # windows in an epoch
four_leads: false  # true gives every scene four leads and no chest lead, as a plain network needs
seed: 0
