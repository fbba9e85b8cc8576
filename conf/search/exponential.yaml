space:
  rate.window_s: {low: 2.0, high: 16.0, log: true}
  rate.agreement: {low: 0.03, high: 0.3}
  rate.beta: {low: 0.0, high: 0.95}
