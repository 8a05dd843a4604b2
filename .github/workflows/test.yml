name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    strategy:
      fail-fast: false
      matrix:
        script: [run, sanitize]
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: bash .ci/${{ matrix.script }}

  clang:
    # The first Clang that calls more of OpenMP than the runtime in the macOS wheels has.
    runs-on: ubuntu-24.04
    env:
      CC: clang-19
      WIENERWALK_OPENMP: "1"
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: sudo apt-get update && sudo apt-get install -y clang-19 libomp-19-dev
      - run: python -m pip install ".[test]"
      - run: python -m pytest tests/package/test_platforms.py
      - run: python tests/check_wheel.py

  platforms:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, python: "3.11", pins: "numpy==1.26.0 scipy==1.11.1" }
          - { os: ubuntu-latest, python: "3.13", openmp: "0" }
          - { os: ubuntu-latest, python: "3.14" }
          - { os: ubuntu-latest, python: "3.15" }
          - { os: ubuntu-24.04-arm, python: "3.13" }
          - { os: macos-latest, python: "3.13" }
          - { os: windows-latest, python: "3.13" }
          # Its default integer has 32 bits.
          - { os: windows-latest, python: "3.11", pins: "numpy==1.26.0 scipy==1.11.1" }
    runs-on: ${{ matrix.os }}
    env:
      WIENERWALK_OPENMP: ${{ matrix.openmp }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install ".[test]" ${{ matrix.pins }}
      - run: python -m pytest -n 2
