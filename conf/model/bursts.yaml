_target_: fpcg_ml.baselines.bss.BurstSeparator
frame_s: 0.05
evenness: 0.75
memory_s: 12.0
about:
  summary: Joint diagonalisation of the covariances of short frames, for hearts beat at different times.
  citation: Choi and Cichocki, Electronics Letters 36, 848 (2000)
  needs: several_channels
