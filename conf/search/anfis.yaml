space:
  model.delays: {choices: [[0, 4, 10], [0, 2, 5], [0, 3, 6, 10], [0, 3, 8, 16, 30]]}
  model.clusters: {low: 2, high: 12, int: true}
  model.membership: {choices: [bell, gaussian]}
  model.ridge: {low: 1.0e-8, high: 1.0e-2, log: true}
  model.memory_s: {low: 2.0, high: 60.0, log: true}
  model.slow_weight: {choices: [0.1, 0.3, 1.0]}
