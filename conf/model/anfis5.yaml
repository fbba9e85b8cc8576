_target_: fpcg_ml.extractors.anfis.AnfisCanceller
layer: fpcg_ml.models.ANFIS
leads: 1
delays: [0, 4]
functions: 10
clusters: null
membership: bell
order: 1
learning: hybrid
ridge: 1.0e-6
memory_s: 30.0
slow_weight: 1.0
epochs: 5
about:
  summary: The paper's ANFIS 5, with 10 bell functions on each of two inputs and 100 rules.
  citation: Martinek et al., doi:10.5772/64068, Table 2
  needs: thoracic
