# Each target sets up what it needs in .venv. The versions are pinned for development only.
PYTHON ?= python3
BIN := .venv/bin
PINS := torch==2.13.0 'triton==3.8.0; sys_platform == "linux"'
CPP := $(wildcard kernels/cpu/*.cpp kernels/cpu/*.h)

.PHONY: demo test lint notebooks benchmark sanitize

demo: .venv/built .venv/with-demo
	$(BIN)/python examples/demo.py

test: .venv/built .venv/with-test
	$(BIN)/pytest -n auto $(ARGS)

lint: .venv/built .venv/with-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/clang-format --dry-run --Werror $(CPP)
	$(BIN)/mypy

# ARGS=--inplace stores the outputs.
notebooks: .venv/built .venv/with-notebooks
	$(BIN)/jupyter-execute $(ARGS) notebooks/*.ipynb

benchmark: .venv/built .venv/with-benchmark
	$(BIN)/python benchmarks/run.py $(ARGS)

# Builds a second copy of the package with GCC's AddressSanitizer and UBSan, and tests its C++ kernels.
SANITIZE := -fsanitize=address,undefined -fno-sanitize-recover=all
sanitize: .venv/built .venv/with-test
	rm -rf build
	CXXFLAGS='$(SANITIZE)' LDFLAGS='$(SANITIZE)' $(BIN)/pip install --quiet --no-deps --upgrade --target build/sanitized .
	rm -rf build/lib.* build/temp.*
	test -f build/sanitized/torchsketch/kernels/cpu/_native.abi3.so
	PYTHONPATH=build/sanitized ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	$(BIN)/pytest -n auto tests/kernels/test_cpu.py tests/kernels/test_kernels.py -k 'not triton and not reference-'

.venv/pinned:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --upgrade pip
	$(BIN)/pip install --quiet $(PINS)
	touch $@

.venv/built: .venv/pinned pyproject.toml setup.py $(CPP)
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/with-%: .venv/pinned pyproject.toml
	$(BIN)/pip install --quiet --group $*
	touch $@
