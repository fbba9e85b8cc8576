_target_: fpcg_ml.rhythm.tracker.BeatTracker
stiffness: 25.0
periodicity_weight: 2.0
beat_cost: 1.5
likeness: 0.4
irregular_cost: 3.0
about:
  summary: Log envelopes in three bands, autocorrelation and Viterbi over rate; tells S1 from S2 by timing.
