use: bss
after: [wtst]
about:
  summary: The piezo paper's chain, multi-lag separation and then the WTST-NST filter.
  citation: Ibrahim et al., Front. Physiol. 8, 764 (2017)
  needs: several_channels
