space:
  detector.stiffness: {low: 8.0, high: 60.0, log: true}
  detector.periodicity_weight: {low: 0.0, high: 5.0}
  detector.beat_cost: {low: 0.5, high: 3.0}
  detector.likeness: {low: 0.3, high: 0.6}
