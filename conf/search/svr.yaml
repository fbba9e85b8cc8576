space:
  model.epsilon: {low: 0.01, high: 0.3, log: true}
  model.theta: {low: 0.01, high: 1.0, log: true}
  model.hop_s: {choices: [0.25, 0.5, 1.0]}
