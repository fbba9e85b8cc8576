_target_: fpcg_ml.baselines.bss.PcaSeparator
memory_s: 30.0
about:
  summary: Principal components, named like sources. A floor for the other separators.
  needs: several_channels
