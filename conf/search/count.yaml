space:
  rate.window_s: {low: 2.0, high: 16.0, log: true}
