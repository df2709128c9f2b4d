PYTHON ?= python3
# Sionna PHY needs a newer h5py than TensorFlow allows, so it gets an environment of its own.
MAIN := .venv
PHY := .venv-phy
# So does DeepMIMO, which needs an older NumPy.
DEEPMIMO := .venv-deepmimo
LOWEST := .venv-lowest
# Modules are compiled when first imported. Unless that is kept, every process of a test pays again.
unexport PYTHONDONTWRITEBYTECODE
INSTALL = -m pip install --quiet --no-compile --constraint constraints.txt
# Two processes of one thread each keep two cores busier than one process of two.
TWO_WORKERS = OPENBLAS_NUM_THREADS=1 $(MAIN)/bin/python -m pytest -n 2 --dist loadfile
RENEW := docs/_site/renew_notebooks.py
PHY_NOTEBOOK := examples/4_ofdm_in_sionna_phy.ipynb

# A few minutes' worth that reaches every dependency.
LOWEST_TESTS := tests/optics tests/channel tests/formats tests/analysis tests/kernels \
	tests/em/test_physics.py tests/traces/test_saving.py tests/surfaces/test_focus_map.py \
	$(addprefix tests/studies/test_,$(addsuffix .py,settings channel_command compare dataset)) \
	$(addprefix tests/test_,$(addsuffix .py,cli gpu_tensors released_interface))

# `make check`: seconds' worth that takes every model through the pipeline.
QUICK_TESTS := tests/models tests/optics tests/channel/test_channel.py tests/reference/test_unfolding.py \
	tests/traces/test_signatures.py tests/traces/test_warnings.py tests/studies/test_settings.py \
	tests/analysis/test_metrics.py tests/test_imports.py tests/test_released_interface.py

.PHONY: run check test test-main test-slow test-phy test-deepmimo test-lowest lint bench docs notebooks

run: $(MAIN)/.with-tf
	$(MAIN)/bin/sionna-rm compare

check: lint $(MAIN)/.with-tf,dask,test
	$(TWO_WORKERS) -q -k "not tensorflow" $(QUICK_TESTS)

test: test-main
	$(MAKE) --jobs 2 test-phy test-deepmimo

test-main: $(MAIN)/.with-tf,dask,test $(MAIN)/.with-docs,browser
	$(TWO_WORKERS) --ignore tests/phy --ignore tests/deepmimo -m "not slow"

# Not part of `test`, which has 20 minutes on a fresh machine. Run it before a release.
test-slow: $(MAIN)/.with-tf,dask,test
	$(TWO_WORKERS) --ignore tests/phy --ignore tests/deepmimo -m slow

test-phy: $(PHY)/.ready
	$(PHY)/bin/python -m pytest tests/phy

test-deepmimo: $(DEEPMIMO)/.ready
	$(DEEPMIMO)/bin/python -m pytest tests/deepmimo

# Not part of `test`. Run it after a change of dependencies, or of how they are called.
test-lowest: $(LOWEST)/.ready
	$(LOWEST)/bin/python -m pytest $(LOWEST_TESTS)

lint: $(MAIN)/.with-lint
	$(MAIN)/bin/ruff check .
	$(MAIN)/bin/ruff format --check .
	$(MAIN)/bin/mypy

bench: $(MAIN)/.with-bench
	$(MAIN)/bin/python -m benchmarks

docs: $(MAIN)/.with-docs
	$(MAIN)/bin/python -m sphinx --quiet --fail-on-warning --fresh-env docs build/site

notebooks: $(MAIN)/.with-tf,dask,test $(PHY)/.ready
	$(MAIN)/bin/python $(RENEW) $(filter-out $(PHY_NOTEBOOK),$(wildcard examples/*.ipynb))
	$(PHY)/bin/python $(RENEW) $(PHY_NOTEBOOK)

%/bin/python:
	$(PYTHON) -m venv $*

$(MAIN)/.with-%: pyproject.toml constraints.txt | $(MAIN)/bin/python
	$(MAIN)/bin/python $(INSTALL) --editable ".[$*]"
	touch $@

$(PHY)/.ready: pyproject.toml constraints.txt | $(PHY)/bin/python
	$(PHY)/bin/python $(INSTALL) --editable ".[test]" sionna
	touch $@

$(DEEPMIMO)/.ready: pyproject.toml constraints-deepmimo.txt | $(DEEPMIMO)/bin/python
	$(DEEPMIMO)/bin/python -m pip install --quiet --no-compile \
		--constraint constraints-deepmimo.txt --editable . deepmimo pytest
	touch $@

$(LOWEST)/.ready: pyproject.toml constraints-lowest.txt | $(LOWEST)/bin/python
	$(LOWEST)/bin/python -m pip install --quiet --no-compile \
		--constraint constraints-lowest.txt --editable . pytest hdf5storage
	touch $@

.PRECIOUS: %/bin/python
