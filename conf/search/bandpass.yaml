space:
  model.low_hz: {low: 10.0, high: 60.0, log: true}
  model.high_hz: {low: 65.0, high: 300.0, log: true}
