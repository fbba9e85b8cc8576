# The hooks run the tools of the active environment, so they have the versions that CI has.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: import-rules
        name: import rules
        entry: lint-imports
        language: system
        files: ^(fpcg_ml|data_modules)/.*\.py$
        pass_filenames: false
      - id: no-recordings
        name: no recordings
        entry: Recordings may be a patient's or a third party's. Keep them out of the repository.
        language: fail
        files: (?i)\.(wav|flac|mp3|m4a|ogg|edf|bdf|dat|tdms|acq)$
        exclude: ^tests/released/
