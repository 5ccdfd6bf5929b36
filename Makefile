PYTHON ?= python3
# The newest Python for which every dependency has wheels: a version, or an interpreter's path.
NEWEST ?= 3.14
DEVICE ?= cuda
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: demo test test-slow gpu lint docs package wheels floors newest

demo: .venv/installed
	$(BIN)/torchcsc demo

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

# It installs nothing, so that it works with no network: it takes .venv if that has been made.
gpu:
	$(if $(wildcard .venv/installed),$(BIN)/python,$(PYTHON)) scripts/gpu.py --device $(DEVICE)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/sphinx-build -q --fail-on-warning -c docs -d build/doctrees . build/site
	cp build/site/README.html build/site/index.html

package: .venv/installed-dev
	bash .ci/check-package $(BIN)/python

# Zig's compiler builds for every platform from any. Each word is a wheel's tag and Zig's target.
PLATFORMS ?= manylinux_2_28_x86_64:x86_64-linux-gnu.2.28 \
	manylinux_2_28_aarch64:aarch64-linux-gnu.2.28 \
	macosx_11_0_arm64:aarch64-macos.11.0 \
	win_amd64:x86_64-windows-gnu

wheels: .venv/installed-dev
	$(BIN)/pip install "ziglang>=0.15"
	for platform in $(PLATFORMS); do \
		TORCHCSC_PLATFORM=$${platform%:*} \
		CXX="'$(CURDIR)/$(BIN)/python-zig' c++ -s -target $${platform#*:}" \
		$(BIN)/python -m build --wheel || exit 1; \
	done

# The tests on the lowest versions that pyproject.toml allows, in an environment of their own.
floors: .venv/installed-dev
	$(BIN)/uv venv --clear --python $(BIN)/python .venv/floors
	$(BIN)/uv pip install --python .venv/floors --resolution lowest-direct -e . \
		"pytest>=8" "pytest-xdist>=3.6" "hypothesis>=6.140" "matplotlib>=3.9" "pytorch-optimizer>=3.4" \
		"setuptools>=70"
	.venv/floors/$(notdir $(BIN))/pytest -q -n 2 tests

# All tests on the newest Python and the newest libraries, in an environment of their own.
newest: .venv/installed-dev
	$(BIN)/uv venv --clear --python $(NEWEST) .venv/newest
	$(BIN)/uv pip install --python .venv/newest --upgrade -e ".[dev]"
	.venv/newest/$(notdir $(BIN))/pytest -q -n 2 --dist worksteal

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install -e .
	touch $@

.venv/installed-dev: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install -e ".[dev]"
	touch $@ .venv/installed
