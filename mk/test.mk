# SPDX-License-Identifier: GPL-2.0
#
# TESTS=FILES narrows any of these to some pytest files. JOBS=N is how many guests run at once.
# KERNEL and ZSWAP narrow test-kernels to one kernel and one setting; KERNELS lists several.

PACKAGES += python3-pytest libcmocka-dev zstd

suite = tests/run-suite $(if $(JOBS),--jobs $(JOBS))
quick = $(if $(TESTS),,$(UNIT_TESTS:%=--unit %)) $(TESTS)

KERNELS = $(if $(filter file,$(origin KERNEL)),$(all-series) 7.3-debug,$(KERNEL))
# What rests on Linux's memory management, its BPF and its RDMA.
KERNEL_TESTS := tests/pool/test_failures.py $(patsubst %,tests/system/test_%.py,model offload \
	fast_paths kernel_features semantics shared huge policy_agents policy_interface \
	policy_library policy_pages prefetch release rdma rdma_cards rdma_fabric rdma_server tcp \
	encryption)

.PHONY: test test-slow test-debug test-kernels test-times
test: all
	$(Q)$(suite) $(quick)

test-slow: all
	$(Q)$(suite) --slow $(TESTS)

test-times: all
	$(Q)$(suite) --record-times $(quick)

test-debug:
	$(Q)$(MAKE) test KERNEL=debug

test-kernels:
	$(Q)for kernel in $(KERNELS); do $(MAKE) all last-release KERNEL=$$kernel || exit; done
	$(Q)$(suite) $(KERNELS:%=--kernel %) $(addprefix --zswap ,$(or $(ZSWAP),off on)) \
		$(or $(TESTS),$(KERNEL_TESTS))
