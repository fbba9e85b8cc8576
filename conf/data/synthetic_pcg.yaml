# Simulated heart sounds (docs/simulator.md). A list gives its values to the records in turn.
_target_: data_modules.synthetic_pcg.SyntheticPcgDataModule
records: 12  # null: one for each value of snr_db
duration_s: 60.0
seed: 0
snr_db: [-10.0, -5.0, -7.5, -2.5]
rhythm: random  # a FIGO pattern; premature, dropped or blocked; pathological; random; or normal+late
week: [36, 39, 32, 38, 34]
sensor: acoustic  # acoustic, interferometer, piezo or pvdf
position: null  # anterior, lateral or posterior; null draws one
noise_db: null  # fetal sound over the noise that no canceller can remove; null draws it
moves_per_min: 0.2
artefacts_per_min: 4.0
dropouts_per_min: 0.0
mains_hz: 50.0
loose_sensor: false
body: linear  # or hard, where no fixed filter explains the abdomen from the chest
hardness: null  # of the hard body: 0 nearly linear, 1 like real paths, up to 1.5; null draws it
