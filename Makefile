NP ?= 2
# Make's own functions would split a path at its spaces.
HERE := $(shell cd "$$(dirname "$(strip $(MAKEFILE_LIST))")" && pwd)/
WITH := "$(HERE)scripts/with-env"
IMAGE := python3 "$(HERE)docker/image.py"
# Inside the images, and with the package as installed there.
INSIDE := /opt/stable-ufl
PYTEST := python -m pytest -q -p no:cacheprovider
QUICK := $(addprefix solver/test_,axial.py bad_problems.py stepping.py arc_length.py) \
	$(addprefix expressions/test_,bad_input.py kinematics.py special.py response.py)
# Older builds of conda-forge, and the complex one, for `make test-versions`.
OLDER := "fenics-dolfinx=0.9" "fenics-dolfinx=0.10 openmpi"
COMPLEX := "fenics-dolfinx=0.10 petsc=*=complex* python=3.11 pytest"

.PHONY: demo test test-long test-parallel test-versions quick lint bench demo-single demo-double test-single run-single

demo:
	@$(WITH) "" mpirun -n $(NP) python "$(HERE)demos/axial.py" $(ARGS)

test:
	$(WITH) plot,dev $(PYTEST) -n 2 --dist worksteal -m "not two_ranks and not long"
	$(WITH) plot,dev $(PYTEST) tests/scripts -m "two_ranks and sample"
	$(WITH) plot,dev mpirun -n 2 $(PYTEST) tests/solver -m sample
	$(WITH) plot,dev mpirun -n 3 $(PYTEST) tests/solver/test_axial.py -k "units or no_cell"

test-long:
	$(WITH) plot,dev $(PYTEST) -n 2 --dist worksteal -m long
	$(WITH) plot,dev $(PYTEST) tests/scripts -m "two_ranks and not sample"
	$(WITH) plot,dev mpirun -n 2 $(PYTEST) tests/solver -m "rounding and not sample"

test-parallel:
	$(WITH) plot,dev mpirun -n 2 $(PYTEST) tests/solver

test-versions:
	set -e; for packages in $(OLDER); do export STABLE_UFL_PACKAGES="$$packages"; \
		$(WITH) plot,dev $(PYTEST) -n 2 --dist worksteal -m "sample and not two_ranks"; \
		$(WITH) plot,dev $(PYTEST) tests/scripts -m "two_ranks and sample"; \
		$(WITH) plot,dev mpirun -n 2 $(PYTEST) tests/solver -m sample; \
	done
	STABLE_UFL_PACKAGES=$(COMPLEX) $(WITH) "" $(PYTEST) -o filterwarnings= tests/scripts/test_complex.py

quick:
	$(WITH) plot,dev $(PYTEST) -n 2 $(addprefix tests/,$(QUICK))

lint:
	$(WITH) plot,dev sh -c 'ruff check && ruff format --check && lint-imports --no-cache && mypy'

bench:
	$(WITH) bench python benchmarks/speed.py $(ARGS)

demo-single demo-double: demo-%:
	@$(IMAGE) $* mpirun -n $(NP) python $(INSIDE)/demos/axial.py $(ARGS)

test-single:
	$(IMAGE) single sh $(INSIDE)/docker/test-single.sh

run-single:
	@test -f "$(SCRIPT)" || { echo "Name a script: make run-single SCRIPT=path NP=2" >&2; exit 2; }
	@cd "$$(dirname "$(SCRIPT)")" && $(IMAGE) single mpirun -n $(NP) python "$$(basename "$(SCRIPT)")" $(ARGS)
