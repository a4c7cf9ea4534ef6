# Each target sets up what it needs in .venv.
PYTHON ?= python$(shell cat .python-version)
LATEST_PYTHON ?= python3.15
BIN := .venv/bin

.PHONY: demo test test-fast test-core lint catalogue figures

demo: .venv/.installed
	$(BIN)/scarfinder discover pxp-spin1 --energy 0

test: .venv/.dev-installed
	$(BIN)/pytest -q -n auto --dist worksteal --durations=25

test-fast: .venv/.dev-installed
	$(BIN)/pytest -q -n auto --dist worksteal -m "not slow"

# The package without its extras, on the latest Python, for which QuSpin has no build.
test-core:
	$(LATEST_PYTHON) -m venv .venv-core
	.venv-core/bin/python -m pip install -q -e . pytest hypothesis
	.venv-core/bin/pytest -q tests/test_core.py

lint: .venv/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# Regenerates catalogue/ and proofs/. The literature comes last: no search sees a known answer.
catalogue: .venv/.installed
	for campaign in discovery/campaigns/*.toml; do $(BIN)/scarfinder discover $$campaign --out . || exit; done
	$(BIN)/scarfinder catalogue add discovery/literature.toml --out .

figures: .venv/.installed
	$(BIN)/python benchmarks/paper_figures.py --docs docs/figures

.venv/.created: .python-version
	$(PYTHON) -m venv --clear .venv
	touch $@

.venv/.installed: pyproject.toml .venv/.created
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.dev-installed: pyproject.toml .venv/.created
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ .venv/.installed
