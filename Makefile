PYTHON ?= python3
BIN := .venv/bin
# What the Gmsh wheel links against.
LIBRARIES := libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1

.PHONY: demo test test-slow lint install libraries

demo: .venv/runtime libraries
	$(BIN)/femihcp run cases/blunted_cone.toml --out results/demo

test: install
	$(BIN)/python -m pytest -q -n 2 -m "not slow"

test-slow: install
	$(BIN)/python -m pytest -q -n 2 -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/installed libraries

.venv/runtime: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --prefer-binary --editable .
	touch $@

.venv/installed: .venv/runtime
	$(BIN)/python -m pip install --quiet --prefer-binary --editable ".[dev]"
	touch $@

# sudo is used only on request: make demo SUDO=1
libraries: .venv/runtime
	@if $(BIN)/python -c "import gmsh" 2>&1 | grep -q OSError; then \
	  install="apt-get update && apt-get install -y $(LIBRARIES)"; \
	  if command -v apt-get >/dev/null && [ "$$(id -u)" = 0 ]; then sh -c "$$install"; \
	  elif command -v apt-get >/dev/null && [ "$(SUDO)" = 1 ]; then sudo sh -c "$$install"; \
	  elif command -v dnf >/dev/null; then \
	    echo "Gmsh needs system libraries. Run: sudo dnf install mesa-libGLU libXcursor libXft libXinerama libgomp"; \
	  else echo "Gmsh needs system libraries. Add SUDO=1, or run: sudo sh -c '$$install'"; fi; \
	fi
