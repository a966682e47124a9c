SHELL := /bin/bash
.SHELLFLAGS := -e -o pipefail -c
BIN := .venv/bin
STACKS := complex int64 pypi
TUBE := data/nanotube
SOLVE_TUBE := mpirun -n 2 $(BIN)/parerg solve $(TUBE)/H.mtx.gz --overlap $(TUBE)/S.mtx.gz --electrons 860 --json
COMPARE := $(BIN)/python scripts/compare.py $(TUBE)/reference.json

.PHONY: help setup demo test test-slow test-slurm test-siesta test-wheel test-git test-conda lint bench $(STACKS:%=test-%)

help: ## list these targets
	@sed -n 's/^\([a-z0-9-]*\):.*## /\1\t/p' Makefile | expand -t 14

setup: ## install what is missing (Debian 12), and leave .venv/bin/parerg
	@scripts/setup.sh

demo: setup ## solve a carbon nanotube on two ranks, by default and on PETSc's matrices
	. scripts/mpi.sh; $(SOLVE_TUBE) | $(COMPARE)
	. scripts/mpi.sh; $(SOLVE_TUBE) --method folded --engine petsc | $(COMPARE)

test: setup ## the tests, on 1, 2 and 3 ranks
	@scripts/test.sh .venv "not slow" 300

test-slow: setup ## the long tests
	@scripts/test.sh .venv slow 3600

test-slurm: setup ## the job scripts, on a private two-node SLURM (needs root)
	@tests/slurm/run

test-siesta: setup ## conda-forge's SIESTA on parerg, against its own diagonalisation (x86-64)
	@tests/library/siesta/run

test-wheel: setup ## the main job from a wheel, in a new environment
	@scripts/check-install.sh wheel

test-git: setup ## the main job after pip install git+file://..., in a new environment
	@scripts/check-install.sh git

test-complex: ## the tests on Debian's complex PETSc
test-int64: ## the tests on Debian's PETSc with 64-bit indices
test-pypi: ## the tests on the current PETSc and NumPy, built from source (a long build)
$(STACKS:%=test-%): test-%:
	@scripts/setup.sh $*
	@scripts/test.sh .venv-$* "not slow" 600

test-conda: ## the tests on conda-forge's PETSc and MPICH (needs no root)
	@scripts/test-conda.sh

lint: setup ## ruff and mypy
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

bench: setup ## the measured figures of the manual
	. scripts/mpi.sh; $(BIN)/python -m benchmarks
	. scripts/mpi.sh; $(BIN)/python -m benchmarks.bands
	. scripts/mpi.sh; $(BIN)/python -m benchmarks.dos
	. scripts/mpi.sh; mpirun -n 2 $(BIN)/python -m benchmarks.bridge
	. scripts/mpi.sh; $(BIN)/python -m benchmarks.linear
