name: Tests

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    env:
      PYTHONUTF8: "1"
    steps:
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Build and install
        run: |
          python -m pip install --upgrade "pip>=25.1"
          python -m pip install --editable ".[plot,files,dask,docs]" --group test --group lint
      - name: Lint
        run: |
          ruff check .
          ruff format --check .
          mypy
          python -m mypy.stubtest bicens._core
          cargo fmt --all --check
          cargo clippy --workspace --all-targets --locked -- -D warnings
      - name: Test
        run: |
          cargo test --release --locked --workspace --exclude bicens-benches
          pytest -q -n 2 --dist worksteal
      - name: Build the manual
        run: python -m zensical build --strict
