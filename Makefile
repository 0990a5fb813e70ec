PYTHON ?= python3
CACHE ?= $(HOME)/.cache/ahnseg/msrc-stages
PRECISE ?= $(HOME)/.local/share/ahnseg/msrc-precise
OBJECTS ?= $(HOME)/.local/share/ahnseg/objects
EXTRAS ?= dev
BIN := .venv/bin

.PHONY: test test-slow lint model pictures

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@

test: .venv/installed
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: .venv/installed
	$(BIN)/pytest -n 2 --dist worksteal -m slow

lint: .venv/installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# Rebuilds the bundled model. Needs MSRC and its precise masks: see data/README.md.
model: .venv/installed
	$(BIN)/ahnseg train --dataset msrc --masks $(PRECISE) --both-masks --features both --scale fit --cache $(CACHE) -o ahnseg/bundled/msrc21.npz

pictures: .venv/installed
	$(BIN)/python scripts/draw_pictures.py $(OBJECTS)
