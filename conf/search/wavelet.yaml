space:
  model.wavelet: {choices: [db4, db8, sym5, sym8, coif3]}
  model.levels: {low: 2, high: 7, int: true}
  model.scale: {low: 0.3, high: 2.5}
  model.per_level: {choices: [false, true]}
