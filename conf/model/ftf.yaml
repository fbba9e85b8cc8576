_target_: fpcg_ml.extractors.ftf.FtfCanceller
before: [scale_reference]
taps: 32
delay: 0
forgetting: 0.9998
delta: 10.0
dither: 0.01
about:
  summary: The fast transversal form of RLS, stabilised, at a cost linear in the taps.
  citation: Slock and Kailath, IEEE Trans. Signal Processing 39, 92 (1991)
  needs: thoracic
