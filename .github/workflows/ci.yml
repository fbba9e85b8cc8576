name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, python: "3.11", check: .ci/run }
          - { os: ubuntu-latest, python: "3.11", check: .ci/check_lowest }
          - { os: ubuntu-latest, python: "3.13", check: .ci/run }
          - { os: macos-latest, python: "3.13", check: make test && .ci/check_install }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    env:
      # On Linux, the default torch brings several gigabytes of CUDA libraries.
      PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: constraints.txt
      - name: Install ffmpeg, without which the tests of phone audio skip
        run: ${{ runner.os == 'macOS' && 'brew install ffmpeg' || 'sudo apt-get update -qq && sudo apt-get install -y -qq ffmpeg' }}
      - run: ${{ matrix.check }}
