# Every target sets up what it needs in .venv.

PYTHON ?= $(shell for p in python3 python3.13 python3.12 python3.11; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
# The CUDA extra, or none without a driver. CUDA 13 needs driver 580, and every GPU from sm_75 on.
CUDA ?= $(shell nvidia-smi --query-gpu=driver_version,compute_cap --format=csv,noheader 2>/dev/null | \
	awk -F, '$$1 + 0 > 0 { n++; old += $$1 + 0 < 580 || $$2 + 0 < 7.5 } END { if (n) print (old ? "cuda12" : "cuda13") }')
BIN := .venv/bin
comma := ,

.PHONY: demo install test validate lint
demo: install
	mkdir -p demo
	$(BIN)/gpu-pnp example charges3d > demo/charges3d.toml
	$(BIN)/gpu-pnp run demo/charges3d.toml -o demo/charges3d.zarr --overwrite
	$(BIN)/gpu-pnp plot demo/charges3d.zarr -o demo/charges3d.png

install: .venv/has-base$(CUDA)

# Each worker has a core, so threads would only wait for each other.
# The tests start many processes, and without cached bytecode each compiles the package again.
PYTEST := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

test: .venv/has-dev$(CUDA)
	$(PYTEST) -m 'not long'

validate: .venv/has-dev$(CUDA)
	$(PYTEST) -m long

lint: .venv/has-dev$(CUDA)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/hadolint Dockerfile

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "gpu-pnp needs Python 3.11 or later." >&2; exit 2; }
	$(PYTHON) -m venv .venv

.venv/has-base$(CUDA): pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.$(if $(CUDA),[$(CUDA)])'
	touch $@

.venv/has-dev$(CUDA): pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[dev$(if $(CUDA),$(comma)$(CUDA))]'
	touch $@
