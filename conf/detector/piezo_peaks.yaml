use: peaks
min_distance_s: 0.3
about:
  summary: The piezo paper's peak picker, with peaks at least 0.3 s apart, so 200 bpm at most.
  citation: Ibrahim et al., Front. Physiol. 8, 764 (2017)
