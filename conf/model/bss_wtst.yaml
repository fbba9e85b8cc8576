use: bss
after: [wtst]
about:
  summary: The piezo paper's chain, multi-lag separation and then the WTST-NST filter.
  citation: The four-channel piezo fPCG paper
  needs: several_channels
