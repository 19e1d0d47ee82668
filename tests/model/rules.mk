# SPDX-License-Identifier: GPL-2.0
#
#   make soak [SOAK_SECONDS=1800] [SOAK_SEED=1] [SOAK_CPUS=8] [KERNEL=debug]
#
# runs the model test for as long as asked, on every kind of backend at once.

PACKAGES += liburing-dev

model_sources := $(addprefix tests/model/,main.c span.c worker.c ops_io.c ops_machine.c \
	ops_mapping.c ops_process.c ops_tracking.c) tests/workloads/pattern.c
$(call test_program,model,$(model_sources),-pthread -luring)
$(call test_program,fuzz_control,tests/model/fuzz_control.c tests/workloads/pattern.c,-pthread)

SOAK_SECONDS ?= 1800
SOAK_SEED ?= 1
SOAK_CPUS ?= 8

.PHONY: soak
soak: all
	$(Q)tests/vm/run --kernel $(KERNEL) --cpus $(SOAK_CPUS) --memory 3G --far-node 256M \
		--timeout $$(($(SOAK_SECONDS) + 1800)) \
		--env FARMEM_SEED=$(SOAK_SEED) --env FARMEM_SOAK_SECONDS=$(SOAK_SECONDS) \
		-- pytest-3 -q -s tests/system/test_model.py::test_soak
