PYTHON ?= python3
VENV ?= .venv
OLD_VENV ?= .venv-old
VLLM_VENV ?= .venv-vllm
VLLM ?= 0.35.0
BIN := $(abspath $(VENV))/bin
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest
IN_PARALLEL := -n 2 --dist loadfile
# What vLLM and SGLang pin, which is the oldest that we support.
OLD := 'nvidia-cutlass-dsl[cu13]==4.8.0' 'transformers==5.19.*' 'triton==3.8.*'

.PHONY: demo test test-quick test-slow test-old test-vllm test-vllm-here lint resolve setup

demo: $(VENV)/.base
	$(BIN)/etc-cute moe

test: lint resolve test-quick

test-quick: $(VENV)/.dev
	$(PYTEST) $(IN_PARALLEL)

test-slow: $(VENV)/.dev
	$(PYTEST) $(IN_PARALLEL) -m slow

test-old:
	$(MAKE) test-quick VENV=$(OLD_VENV) PINS="$(OLD)"

test-vllm:
	$(MAKE) test-vllm-here VENV=$(VLLM_VENV)

test-vllm-here: $(VENV)/.vllm-$(VLLM)
	$(PYTEST) -o filterwarnings= tests/integrations/vllm/engine $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p etc_cute
	$(BIN)/lint-imports --no-cache

# uv reads none of pip's settings, so this sees what a user with only PyPI would.
resolve: $(VENV)/.dev
	for beside in '' 'vllm>=0.33' 'sglang>=0.5.23'; do \
		echo "$$beside" | $(BIN)/uv pip compile --quiet --no-config --python $(BIN)/python --extra dev pyproject.toml - \
			> /dev/null || exit 1; \
		echo "The requirements resolve$${beside:+ beside $$beside}."; \
	done

setup: $(VENV)/.dev

# With no GPU, torch's CPU build saves gigabytes. PyPI has none, so it is taken only where pip knows of one.
$(VENV)/.created:
	$(PYTHON) -m venv $(VENV)
	nvidia-smi > /dev/null 2>&1 || $(BIN)/python -m pip install --quiet 'torch==2.13.0+cpu' > /dev/null 2>&1 || true
	touch $@

$(VENV)/.base: pyproject.toml | $(VENV)/.created
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(VENV)/.created
	$(BIN)/python -m pip install --quiet --editable '.[dev]' $(PINS)
	touch $@ $(VENV)/.base

# vLLM's own wheel, without the gigabytes that only its CUDA code needs: its requirements from numba on.
$(VENV)/.vllm-$(VLLM): pyproject.toml | $(VENV)/.created
	$(BIN)/python -m pip install --quiet --no-deps 'vllm==$(VLLM)'
	$(BIN)/python -c 'import importlib.metadata as m; print(*m.requires("vllm"), sep="\n")' \
		| sed '/^numba/,$$d' > $(VENV)/vllm-requirements.txt
	$(BIN)/python -m pip install --quiet --no-warn-conflicts --requirement $(VENV)/vllm-requirements.txt \
		'nvidia-cutlass-dsl[cu13]==4.8.0' 'pytest>=9' --editable .
	touch $@
