space:
  model.kept_share: {low: 0.1, high: 0.9}
  model.siftings: {low: 1, high: 20, log: true, int: true}
