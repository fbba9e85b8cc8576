_target_: fpcg_ml.sensors.ecg.EcgFrontEnd
band_hz: [0.3, 150.0]
mains_hz: [50.0, 60.0]
notch_q: 60.0
about:
  summary: ECG electrodes, resampled to 1 kHz, freed of mains hum and band-passed.
  model: {with_reference: template, several_channels: template, one_channel: template}
  reference: abdominal_reference
  detector: qrs_network
  maternal: maternal_qrs
