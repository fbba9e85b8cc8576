space:
  model.gain: {low: -2.0, high: 2.0}
