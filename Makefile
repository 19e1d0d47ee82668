# SPDX-License-Identifier: GPL-2.0
#
#   make               build everything under build/
#   make deb           build the Debian packages, in build/deb/
#   make install       install under PREFIX (/usr/local), below DESTDIR; `make uninstall` undoes it
#   make test          run the tests: on the host, and in guests with the stock kernel
#   make test-slow     run the long versions
#   make test-debug    run the tests on a kernel with KASAN, lockdep and kmemleak
#   make test-kernels  run the tests of paging on every series of Linux, with and without zswap
#   make soak          run a seeded mix of memory operations for a long time
#   make fuzz          fuzz the parsers
#   make lint          check the sources; `make format` lays them out
#   make demo          offload a running Redis, beside Linux swap
#   make bench         measure against Linux swap
#
# KERNEL=6.12 (the default), 6.18, 7.0, 7.3, SERIES-debug or a release picks the guests' kernel.
# V=1 shows the commands. Missing Debian packages are installed first.

.DEFAULT_GOAL := all
.DELETE_ON_ERROR:
.SUFFIXES:
ifeq ($(MAKELEVEL),0)
MAKEFLAGS += -j$(shell nproc)
endif
MAKEFLAGS += --no-print-directory

include kernel/mm/Kbuild.series mk/c.mk mk/host.mk mk/libbpf.mk mk/module.mk
include $(wildcard */rules.mk tests/*/rules.mk bench/*/rules.mk)
include mk/test.mk mk/lint.mk mk/install.mk

# While the makefiles are read, so that no recipe can run ahead of it.
ifneq ($(MAKECMDGOALS),clean)
$(shell mk/need-packages $(sort $(PACKAGES)) >&2)
ifneq ($(.SHELLSTATUS),0)
$(error could not install the Debian packages named above)
endif
endif

.PHONY: all clean FORCE
all: $(ALL) $(TEST_PROGRAMS) $(UNIT_TESTS)

clean:
	rm -rf $(BUILD)

-include $(shell find $(OBJ) -name '*.d' 2>/dev/null)
