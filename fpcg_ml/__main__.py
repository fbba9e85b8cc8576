"""`python -m fpcg_ml` is the `fpcg` command."""

import sys

from fpcg_ml.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
