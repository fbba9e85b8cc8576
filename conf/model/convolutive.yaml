_target_: fpcg_ml.baselines.convolutive.ConvolutiveSeparator
memory_s: 16.0
update_s: 2.0
iterations: 15
taps: 21
judge: {_file_: beat_network.onnx}
about:
  summary: A filter over channels and lags for arrays with delays and echoes; no filtering where it finds no fetus.
  citation: With AuxIVA, Ono, WASPAA (2011)
  needs: several_channels
