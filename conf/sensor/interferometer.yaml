_target_: fpcg_ml.sensors.interferometer.InterferometerFrontEnd
band_hz: [0.75, 400.0]
demodulated: null
calibration: []
follow_drift: true
removes_tones: true
removes_ticks: true
about:
  summary: Fibre-optic sensors, as three detectors behind a 3x3 coupler or as demodulated phase.
  citation: Martinek et al., Sensors 17, 890 (2017)
  model: {with_reference: learned_mask, several_channels: none, one_channel: none}
  detector: learned
  maternal: maternal_sounds
