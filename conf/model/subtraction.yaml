_target_: fpcg_ml.extractors.subtraction.DirectSubtraction
gain: 1.0
about:
  summary: The chest signal subtracted as it is.
  needs: thoracic
