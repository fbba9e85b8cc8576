_target_: fpcg_ml.sensors.acoustic.AcousticFrontEnd
band_hz: [0.75, 400.0]
removes_tones: true
removes_ticks: true
about:
  summary: Microphones and stethoscopes, resampled to 1 kHz and band-passed.
  model: {with_reference: learned_mask, several_channels: convolutive, one_channel: none}
  detector: learned
  maternal: maternal_sounds
