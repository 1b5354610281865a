PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint docs pictures gpu

demo: .venv/demo.installed
	$(BIN)/python tutorials/first_campaign.py

test: .venv/dev.installed .venv/node.installed .venv/onnxruntime.installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile --max-worker-restart 0

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs.installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site

pictures: .venv/dev.installed
	mkdir -p build/pictures
	for script in $$(grep -l savefig tutorials/*.py); do \
		(cd build/pictures && ../../$(BIN)/python ../../$$script) || exit 1; \
	done
	cp build/pictures/*.png docs/

# The tests that need a CUDA device, and then its rate of scoring beside the CPU's.
gpu: .venv/dev.installed
	$(BIN)/python -c "import torch; assert torch.cuda.is_available(), 'Torch sees no CUDA device.'"
	$(BIN)/python -m pytest tests/test_devices.py
	$(BIN)/python -m benchmarks.scaling --device cuda --results benchmarks/.cache/gpu.jsonl

# For the manual's JavaScript example.
.venv/node.installed: .venv/dev.installed
	! command -v npm || npm install --prefix .venv/node --ignore-scripts --silent onnxruntime-node
	touch $@

# Exports are tested on the oldest runtime that they are promised to load on, too.
.venv/onnxruntime.installed: .venv/dev.installed
	$(BIN)/python -m pip install --quiet --no-warn-conflicts --upgrade \
		--target .venv/oldest-onnxruntime onnxruntime==1.17.0 "numpy<2"
	touch $@

# Torch goes first and alone, so that no other package chooses its build.
.venv/%.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) torch
	$(INSTALL) --editable ".[$*]"
	touch $@
