# Every target makes what it needs in .venv. Only Python 3.11 or later, Rust and make are assumed.

PYTHON ?= python3
BIN := .venv/bin
# Tools that start Python themselves must find this environment's.
export VIRTUAL_ENV := $(CURDIR)/.venv
export PYO3_PYTHON := $(VIRTUAL_ENV)/bin/python

RUST := Cargo.toml Cargo.lock $(shell find rust -name '*.rs' -o -name Cargo.toml)
BUILT := .venv/built

.PHONY: demo test test-rust test-python lint lint-rust lint-python docs bench wheel clean

demo: $(BUILT)
	$(BIN)/bicens npmle python/bicens/datasets/marriage.csv --weights count --infinity 100 \
		--time husband_left,husband_right --time wife_left,wife_right

test: test-rust test-python

test-rust: $(BUILT) .venv/with-test
	cargo test --release --locked --workspace --exclude bicens-benches

test-python: $(BUILT) .venv/with-test
	$(BIN)/pytest -q -n 2

lint: lint-rust lint-python

lint-python: $(BUILT) .venv/with-test .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m mypy.stubtest bicens._core

lint-rust: .venv/ready
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings

docs: $(BUILT) .venv/with-test
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: $(BUILT) .venv/with-test .venv/with-bench
	$(BIN)/python benches/npmle_speed.py

# zig links against an old glibc, so that the wheel installs on any recent Linux.
wheel: .venv/with-wheel
	PATH="$(VIRTUAL_ENV)/bin:$$PATH" maturin build --release --locked --out dist \
		$(if $(filter Linux,$(shell uname)),--zig --compatibility manylinux2014)
	$(BIN)/maturin sdist --out dist

clean:
	rm -rf .venv target dist site python/bicens/_core.*so

.venv/ready:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --upgrade 'pip>=25.1' 'maturin>=1.9,<2'
	touch $@

.venv/with-%: .venv/ready pyproject.toml
	$(BIN)/pip install -q --group $*
	touch $@

# Two runs of pip must not share the environment at once.
.venv/with-lint: | .venv/with-test

.venv/with-test: .venv/ready pyproject.toml $(BUILT)
	$(BIN)/maturin develop --release --locked --extras plot,files,dask,docs
	$(BIN)/pip install -q --group test
	touch $@

$(BUILT): .venv/ready pyproject.toml $(RUST)
	$(BIN)/maturin develop --release --locked
	touch $@
