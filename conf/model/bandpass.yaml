_target_: fpcg_ml.extractors.bandpass.BandPass
low_hz: 25.0
high_hz: 120.0
about:
  summary: A fixed linear-phase band-pass.
  needs: one_channel
