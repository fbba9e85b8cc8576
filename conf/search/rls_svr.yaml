space:
  model.epsilon: {low: 0.01, high: 0.3, log: true}
  model.theta: {low: 0.01, high: 1.0, log: true}
