# Simulated fetal ECG, two chest and four abdominal leads (docs/methods/ecg.md).
# A list gives its values to the records in turn.
_target_: data_modules.synthetic_ecg.SyntheticEcgDataModule
records: 12
duration_s: 60.0
seed: 0
snr_db: [-16.0, -33.01, -27.7, -23.35]
state: [normal, hypoxemia, normal, hypoxia, asphyxia]
rhythm: null  # null: the state's usual one
week: [40, 36, 32]
nonlinearity: 1.0  # 0: a linear body
axis_spread: 0.3  # rad between an abdominal lead and its chest lead
breathing: 0.05  # rad by which each breath rocks the leads
noise_db: 10.0  # fetal ECG over the noise that no canceller can remove; null: none
mains_hz: 50.0
