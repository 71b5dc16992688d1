# Every target makes what it needs in .venv. Only Python 3.11 or later, Rust and make are assumed.

PYTHON ?= python3
BIN := .venv/bin
# Tools that start Python themselves must find this environment's.
export VIRTUAL_ENV := $(CURDIR)/.venv
export PYO3_PYTHON := $(VIRTUAL_ENV)/bin/python
# Compile only the modules that are imported, and those once.
export PIP_COMPILE := false
unexport PYTHONDONTWRITEBYTECODE

RUST := Cargo.toml Cargo.lock $(shell find rust -name '*.rs' -o -name Cargo.toml)
BUILT := .venv/built
TOOLS := .venv/tools
# What pyproject.toml requires, with every extra. pip cannot install these without building bicens.
REQUIREMENTS := import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	print(*sum(project["optional-dependencies"].values(), project["dependencies"]), sep="\n")
# Slow to optimise, for no gain: faer's kernels for types that we never use, and the tests' generator.
UNOPTIMISED := nano-gemm-c32 nano-gemm-c64 nano-gemm-f32 gemm-c32 gemm-c64 gemm-f32 proptest regex-syntax
# The build and the Rust tests share these flags, and so their dependencies.
RELEASE := --release --locked $(UNOPTIMISED:%=--config profile.release.package.%.opt-level=0)

.PHONY: demo build tools check test test-rust test-python lint lint-rust lint-python lint-stubs
.PHONY: docs bench wheel try-install clean

demo: $(BUILT)
	$(BIN)/bicens npmle python/bicens/datasets/marriage.csv --weights count --infinity 100 \
		--time husband_left,husband_right --time wife_left,wife_right \
		--at 18,21 --at 19,22 --bounds --inference likelihood

build: $(BUILT)

tools: $(TOOLS)

check: lint-python $(BUILT)
	cargo fmt --all --check
	$(BIN)/python .ci/changed_tests.py $(BASE)

test: test-rust test-python

test-rust: $(BUILT)
	cargo test $(RELEASE) --workspace --exclude bicens-benches

# Idle BLAS threads would spin on the other worker's core.
test-python: $(BUILT) $(TOOLS)
	OPENBLAS_THREAD_TIMEOUT=4 $(BIN)/pytest -q -n 2 --dist worksteal

lint: lint-rust lint-python lint-stubs

lint-python: $(TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lint-stubs: $(BUILT) $(TOOLS)
	$(BIN)/python -m mypy.stubtest bicens._core

lint-rust: .venv/ready
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked $(CLIPPY_FLAGS) -- -D warnings

docs: $(BUILT) $(TOOLS)
	$(BIN)/python -m zensical build --clean --strict

bench: $(BUILT) .venv/with-bench
	$(BIN)/python benches/npmle_speed.py $(if $(PLOT),--plot $(PLOT))
	$(BIN)/python benches/targets.py

# zig links against an old glibc, so that the wheel installs on any recent Linux.
wheel: .venv/with-wheel
	PATH="$(VIRTUAL_ENV)/bin:$$PATH" maturin build --release --locked --out dist \
		$(if $(filter Linux,$(shell uname)),--zig --compatibility manylinux2014)
	$(BIN)/maturin sdist --out dist

# FROM is anything that pip installs, such as git+file://$PWD.
FROM ?= $(wildcard dist/*.whl)
try-install:
	$(if $(FROM),,$(error Run make wheel first, or give FROM))
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && \
		unset VIRTUAL_ENV PYO3_PYTHON PYTHONPATH && $(PYTHON) -m venv "$$folder/env" && \
		"$$folder/env/bin/pip" install -q $(FROM) && "$$folder/env/bin/python" .ci/every_command.py

clean:
	rm -rf .venv .cache target dist site python/bicens/_core.*so

.venv/ready:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --upgrade 'pip>=25.1' 'maturin>=1.9,<2'
	touch $@

$(TOOLS): .venv/ready pyproject.toml
	$(BIN)/python -c '$(REQUIREMENTS)' > .venv/requirements.txt
	$(BIN)/pip install -q -r .venv/requirements.txt --group test --group lint
	touch $@

.venv/with-%: .venv/ready pyproject.toml
	$(BIN)/pip install -q --group $*
	touch $@

# maturin runs pip too, and two runs of pip must not share the environment at once.
$(BUILT): .venv/ready pyproject.toml $(RUST) | $(if $(filter-out demo,$(MAKECMDGOALS)),$(TOOLS))
	$(BIN)/maturin develop $(RELEASE)
	touch $@
