# Each target works alone on a machine with Python, make and a C compiler.
PYTHON ?= python3
OPENMPI := .venv
MPICH := .venv-mpich
OLDEST := .venv-oldest
KERNEL := $(wildcard wgc_mpi/native/csrc/*)

# Without cached byte-code, every rank of every test would compile what it imports.
unexport PYTHONDONTWRITEBYTECODE

INSTALL = install --quiet $(PIP_FLAGS) --editable
# The first install builds the kernel in this checkout. Denied a compiler, the others leave it be.
KEEP_KERNEL := CC=false

# Let Open MPI start more ranks than there are cores, and run as root in a container.
LAPTOP := PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
	OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
IN_OPENMPI := PATH="$(CURDIR)/$(OPENMPI)/bin:$$PATH" $(LAPTOP)
IN_MPICH := PATH="$(CURDIR)/$(MPICH)/bin:$$PATH"
IN_OLDEST := PATH="$(CURDIR)/$(OLDEST)/bin:$$PATH"
QUICK_BENCHMARKS := kernel rho paper traces schemes inexact overhead scaling network terabyte races text_races panel formulas cross_validation peers sampling memory memory_plan loading tables sparse soak

.PHONY: demo test test-slow test-mpich test-oldest test-system-mpi test-slurm lint benchmarks-quick clean

demo: $(OPENMPI)/.openmpi
	$(IN_OPENMPI) mpirun -n 51 python -m wgc_mpi.train

test: $(OPENMPI)/.test
	$(IN_OPENMPI) python -m pytest --numprocesses 3 --dist loadgroup $(ARGS)

test-slow: $(OPENMPI)/.test
	$(IN_OPENMPI) python -m pytest --numprocesses 2 -m slow $(ARGS)

test-mpich: $(MPICH)/.mpich
	$(IN_MPICH) python -m pytest -m library $(ARGS)

# The tests without MPI, at the lowest declared version of each dependency.
test-oldest: $(OLDEST)/.oldest
	$(IN_OLDEST) python -m pytest --numprocesses 2 -m 'not (mpi or slow or slurm)' $(ARGS)

# That environment has no MPI of its own. In CI the system's is Debian's Open MPI 4.
test-system-mpi: $(OLDEST)/.oldest
	$(IN_OLDEST) python -m pytest -m library -k 'not rendezvous' $(ARGS) \
		tests/engine/test_mpi_faults.py tests/engine/test_bad_nodes.py

test-slurm: $(OPENMPI)/.test $(MPICH)/.mpich
	$(IN_OPENMPI) python -m pytest -m slurm $(ARGS)

lint: $(OPENMPI)/.lint
	$(IN_OPENMPI) ruff check .
	$(IN_OPENMPI) ruff format --check .
	$(IN_OPENMPI) mypy
	$(IN_OPENMPI) lint-imports --no-cache

benchmarks-quick: $(QUICK_BENCHMARKS:%=quick-%)

quick-%: $(OPENMPI)/.benchmarks
	$(IN_OPENMPI) python -m benchmarks.$* --quick

benchmark-%: $(OPENMPI)/.benchmarks
	$(IN_OPENMPI) python -m benchmarks.$* $(ARGS)

clean:
	rm -rf $(OPENMPI) $(MPICH) $(OLDEST) build dist *.egg-info wgc_mpi/native/*.so

$(OPENMPI)/.openmpi: pyproject.toml setup.py $(KERNEL)
	$(PYTHON) -m venv $(OPENMPI)
	$(OPENMPI)/bin/pip $(INSTALL) '.[openmpi]'
	$(OPENMPI)/bin/python -c 'import wgc_mpi.train, wgc_mpi.api'
	touch $@

$(addprefix $(OPENMPI)/.,test lint benchmarks): $(OPENMPI)/.%: $(OPENMPI)/.openmpi
	$(KEEP_KERNEL) $(OPENMPI)/bin/pip $(INSTALL) '.[$*]'
	touch $@

$(MPICH)/.mpich: $(OPENMPI)/.openmpi
	$(PYTHON) -m venv $(MPICH)
	$(KEEP_KERNEL) $(MPICH)/bin/pip $(INSTALL) '.[mpich,test]'
	touch $@

$(OLDEST)/.oldest: $(OPENMPI)/.openmpi
	$(PYTHON) -m venv $(OLDEST)
	$(PYTHON) tests/oldest_versions.py > $(OLDEST)/constraints.txt
	$(KEEP_KERNEL) $(OLDEST)/bin/pip $(INSTALL) '.[test]' --constraint $(OLDEST)/constraints.txt
	touch $@
