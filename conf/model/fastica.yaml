_target_: fpcg_ml.baselines.bss.FastIcaSeparator
contrast: logcosh
memory_s: 12.0
about:
  summary: Independent component analysis.
  citation: Hyvarinen, IEEE Trans Neural Netw 10, 626 (1999)
  needs: several_channels
