_target_: fpcg_ml.extractors.anfis.AnfisCanceller
layer: fpcg_ml.models.ANFIS
leads: 3
delays: [0, 4, 10]
functions: 2
clusters: 6
membership: bell
order: 1
learning: hybrid
ridge: 1.0e-5
memory_s: 15.0
slow_weight: 0.3
epochs: 3
about:
  summary: A neuro-fuzzy nonlinear canceller with clustered rules, on up to three chest leads.
  citation: Jang, IEEE Trans. Systems, Man and Cybernetics 23, 665 (1993)
  needs: thoracic
