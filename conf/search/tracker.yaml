# `likeness` stays out: every simulated record has a fetus, so a search would only open the gate.
space:
  detector.stiffness: {low: 8.0, high: 80.0, log: true}
  detector.jump_cost: {low: 4.0, high: 30.0}
  detector.periodicity_weight: {low: 0.0, high: 6.0}
  detector.beat_cost: {low: 0.5, high: 4.0}
