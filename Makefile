# Each target installs what it needs: see tools/with-python.
RANKS ?= 2
DEMO ?= quartic_lshape
RESULTS ?= results
WITH := tools/with-python
# GNU's timeout, where there is one, turns a deadlock into a failure.
TIMEOUT := $(shell command -v timeout || command -v gtimeout)
limit = $(if $(TIMEOUT),$(TIMEOUT) --foreground --kill-after=10 $(1))
# Let Open MPI start more ranks than there are cores.
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe
# In the tests, let MPICH's waiting ranks then give way.
test test-long: export MPIR_CVAR_CH4_PROGRESS_THROTTLE := 1
test test-long: export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT := 1
NEEDS_GMSH := $(filter heart adaptive bent_square gauss_curvature own_mesh shapes moving_channel,$(DEMO))
FOR_FILES := $(if $(filter own_mesh,$(DEMO)),meshio h5py)

.DEFAULT_GOAL := demo
.PHONY: demo test test-long lint study bench

demo:
	@$(WITH) "matplotlib $(if $(NEEDS_GMSH),gmsh) $(FOR_FILES)" $(call limit,3600) \
		mpirun -n $(RANKS) python demos/demo_$(DEMO).py --output $(RESULTS) $(ARGS)

FOR_TESTS := $(WITH) "pytest matplotlib gmsh meshio h5py"
# The quick tests, and then on two ranks those that are most about ranks.
test:
	$(FOR_TESTS) $(call limit,900) python -m pytest -q -m "not long"
	$(FOR_TESTS) $(call limit,900) mpirun -n 2 python -m mpi4py -m pytest -q -x -m "not long" \
		tests/mesh tests/problems tests/solver/test_callbacks.py

# The long sweeps, and then all tests on an odd number of ranks.
test-long:
	$(FOR_TESTS) $(call limit,1200) python -m pytest -q -m long
	$(FOR_TESTS) $(call limit,2700) mpirun -n 3 python -m mpi4py -m pytest -q -x

lint:
	$(WITH) "ruff mypy" python -m ruff check .
	$(WITH) "ruff mypy" python -m ruff format --check .
	$(WITH) "ruff mypy" python -m mypy

study:
	@$(WITH) "matplotlib gmsh" $(call limit,14400) \
		mpirun -n $(RANKS) python demos/study.py --output $(RESULTS)/study

BENCHMARKS ?= survey speed scaling defaults accuracy dependent solid transport transport_survey \
	transport_peers movement peaks gaps adaptive parameters
# The benchmark skips a peer that cannot be installed. sdot imports jax without requiring it.
TRANSPORT_PEERS := jax sdot pysdot pot
bench:
	@for name in $(BENCHMARKS); do \
		peers=$$([ $$name != transport_peers ] || echo $(TRANSPORT_PEERS)); \
		PYTHONPATH=$(CURDIR)/demos OPTIONAL="$$peers" $(WITH) "matplotlib gmsh agd" \
			python benchmarks/$$name.py --output $(RESULTS) $(ARGS) || exit; done
