# SPDX-License-Identifier: GPL-2.0

LINTERS := lint-format lint-tidy lint-module lint-layers lint-shell lint-python lint-licences

ifneq ($(filter lint lint-% format,$(MAKECMDGOALS)),)
PACKAGES += git clang-format-19 clang-tidy-19 shellcheck sparse mypy
endif

SOURCES = $(wildcard $(shell git ls-files --cached --others --exclude-standard))
C_FILES = $(filter %.c %.h,$(SOURCES))
scripts = $(shell awk 'FNR == 1 { if (/^.!.*$(1)/) print FILENAME; nextfile }' $(SOURCES))
# Tests need no annotations; the helpers that they import are checked where they have some.
TYPED_PYTHON = $(sort $(call scripts,python) $(shell printf '%s\n' $(filter %.py,$(SOURCES)) | \
	grep -vE '/(test_[^/]*|conftest)\.py$$|^tests/(system|pool)/'))

.PHONY: lint format tidy-objects $(LINTERS)
lint: $(LINTERS)

format:
	$(Q)clang-format-19 -i $(C_FILES)

lint-format:
	$(Q)clang-format-19 --dry-run --Werror $(C_FILES)

# clang-tidy stands in for the compiler, so that it gets each file's own flags.
lint-tidy: all
	$(Q)$(MAKE) -k tidy-objects OBJ=$(BUILD)/tidy TIDY=clang-tidy-19

tidy-objects: $(call objects,$(sort $(C_SOURCES)))
	@:

# kbuild does not fail on a warning, so any output at all fails here. Sparse cannot follow the
# locks that guard() releases; lockdep checks those in the debug kernel.
lint-module: CHECKED := W=1 C=2 CF=-Wno-context
lint-module: | $(VMLINUX)
	$(call link_module_sources,$(KERNEL_DIR)/lint)
	+$(Q)output=$$($(call kbuild,$(KERNEL_DIR)/lint/kernel) $(CHECKED) farmem.o 2>&1 && \
		$(call kbuild,$(KERNEL_DIR)/lint/kernel/backends/rdma) $(CHECKED) \
			farmem_rdma.o 2>&1) && \
		[ -z "$$output" ] || { echo "$$output" | sed 's|$(abspath $(KERNEL_DIR))/lint/||g'; false; }

lint-layers:
	$(Q)mk/lint-layers kernel

lint-shell:
	$(Q)shellcheck $(sort $(call scripts,sh$$) $(filter %.sh,$(SOURCES)))

lint-python:
	$(Q)$(PYTHON) -m mypy --config-file mk/mypy.ini $(TYPED_PYTHON)

lint-licences:
	$(Q)! grep -L SPDX-License-Identifier $(sort $(filter %.c %.h %.py %.mk %.sh %/Kbuild,$(SOURCES)) \
		$(call scripts,)) | sed 's/$$/: no SPDX line/' | grep .
