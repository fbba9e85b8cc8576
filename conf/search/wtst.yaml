space:
  model.wavelet: {choices: [db4, db8, sym5, sym8, coif3]}
  model.levels: {low: 3, high: 7, int: true}
  model.factor: {low: 1.5, high: 4.0}
