space:
  model.beats: {low: 5, high: 40, log: true, int: true}
  model.stiffness: {low: 0.03, high: 10.0, log: true}
  model.past_s: {low: 8.0, high: 32.0, log: true}
