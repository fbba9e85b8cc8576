space:
  detector.stiffness: {low: 8.0, high: 60.0, log: true}
  detector.jump_cost: {low: 4.0, high: 20.0}
  detector.prior_logit: {low: -4.0, high: -1.0}
