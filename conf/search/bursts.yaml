space:
  model.frame_s: {low: 0.01, high: 0.25, log: true}
  model.evenness: {low: 0.0, high: 1.0}
  model.memory_s: {low: 4.0, high: 40.0, log: true}
