space:
  model.taps: {low: 16, high: 128, log: true, int: true}
  model.delay: {low: 0, high: 15, int: true}
  model.forgetting: {choices: [0.999, 0.9993, 0.9995, 0.9997, 0.9998, 0.9999, 0.99995]}
  model.delta: {low: 0.1, high: 1000.0, log: true}
  model.dither: {low: 0.003, high: 0.3, log: true}
