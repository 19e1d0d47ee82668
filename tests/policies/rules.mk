# SPDX-License-Identifier: GPL-2.0

TEST_PROGRAMS += $(patsubst %.c,$(BUILD)/%.o,$(wildcard tests/policies/*.bpf.c))
TEST_PROGRAMS += $(BUILD)/tests/policies/keep.bpf.o
$(call test_program,policy-helpers,tests/policies/helpers.c,$(LIBBPF_LIBS))

$(BUILD)/tests/policies/concurrent.bpf.o: tests/policies/overlaps.bpf.c
$(BUILD)/tests/policies/revised.bpf.o: tests/policies/toolbox.bpf.c

$(BUILD)/tests/policies/keep.bpf.o: tests/policies/build-tutorial docs/writing-policies.md \
				    $(POLICY_HEADERS)
	$(call say,MANUAL)
	+$(Q)$< $@
