# Tuned on heart sounds by experiment=tune_cancellers (docs/sweeps.md), but for dither.
_target_: fpcg_ml.extractors.ftf.FtfCanceller
before: [scale_reference]
taps: 51
delay: 5
forgetting: 0.9993
delta: 141.1
dither: 0.01
about:
  summary: The fast transversal form of RLS, stabilised, at a cost linear in the taps.
  citation: Slock and Kailath, IEEE Trans. Signal Processing 39, 92 (1991)
  needs: thoracic
