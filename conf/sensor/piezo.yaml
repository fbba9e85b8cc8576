_target_: fpcg_ml.sensors.piezo.PiezoFrontEnd
band_hz: [0.75, 400.0]
mains_hz: [50.0, 60.0]
notch_q: 60.0
gate: 0.3
gate_window_s: 2.0
loudness_gate: 0.5
rhythm_gate: 0.22
removes_tones: true
removes_ticks: true
about:
  summary: Piezo discs and PVDF films, with a mains notch and a gate against loose sensors.
  model: {with_reference: learned_mask, several_channels: convolutive, one_channel: none}
  detector: learned
  maternal: maternal_sounds
