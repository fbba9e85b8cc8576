use: svr
before: [rls]
about:
  summary: RLS cancels the mother's heart, and adaptive SVR denoises what is left.
  needs: thoracic
