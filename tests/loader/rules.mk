# SPDX-License-Identifier: GPL-2.0
#
# `make fuzz` runs libFuzzer on each parser of farmemctl and farmem-nri for FUZZ_SECONDS.

PACKAGES += python3-prometheus-client btrfs-progs e2fsprogs fdisk xfsprogs

LOADER_TEST_POLICIES := $(patsubst %.c,$(BUILD)/%.o,$(wildcard tests/loader/policies/*.bpf.c))
TEST_PROGRAMS += $(LOADER_TEST_POLICIES)
$(call test_program,kill-at,tests/loader/kill_at.c)

LOADER_CHECKED := tests/loader/properties.c $(filter-out loader/main.c,$(LOADER_SOURCES)) \
		  tests/loader/patterns.c tests/loader/plugin_properties.c nri/annotations.c nri/frames.c
LOADER_SANITIZE := -O1 -fsanitize=address,undefined -fno-sanitize-recover=all

# The sanitizers need objects of their own; the linter sees the test's sources as usual.
C_SOURCES += $(addprefix tests/loader/,unit.c properties.c patterns.c plugin_properties.c fuzz.c)
$(call objects,tests/loader/unit.c): EXTRA_CFLAGS += $(LOADER_CFLAGS)
$(call objects,tests/loader/plugin_properties.c): EXTRA_CFLAGS += $(NRI_CFLAGS)
$(call objects,tests/loader/plugin_properties.c): $(NRI_API).h
$(addprefix $(OBJ)/loader-unit/,tests/loader/plugin_properties.o nri/annotations.o): $(NRI_API).h

$(OBJ)/loader-unit/%.o: %.c $(wildcard VERSION) | $(BPFTOOL)
	$(call say,CC)
	$(Q)$(CC) $(compile_flags) $(NRI_CFLAGS) $(LOADER_SANITIZE) -MMD -MP -c -o $@ $<

UNIT_TESTS += $(UNIT_BIN)/farmemctl
$(UNIT_BIN)/farmemctl: $(patsubst %.c,$(OBJ)/loader-unit/%.o,tests/loader/unit.c $(LOADER_CHECKED)) \
		       | $(LOADER_TEST_POLICIES) $(addprefix $(BUILD)/policies/,chase.bpf.o hotbox.bpf.o phase.bpf.o)
	$(call say,LD)
	$(Q)$(CC) $(LOADER_SANITIZE) -o $@ $^ $(LOADER_LIBS) -lcmocka

ifneq ($(filter fuzz fuzz-%,$(MAKECMDGOALS)),)
PACKAGES += libclang-rt-19-dev
endif

FUZZ_SECONDS ?= 60
LOADER_FUZZERS := $(addprefix fuzz-farmemctl-,size command-line spec config name params extents \
		  list recording nri-frames annotation patterns)

$(BUILD)/fuzz/farmemctl: tests/loader/fuzz.c $(LOADER_CHECKED) $(wildcard loader/*/*.h nri/*.h) \
			 $(NRI_API).h | $(BPFTOOL) $(LOADER_TEST_POLICIES)
	$(call say,CC)
	$(Q)$(CLANG) $(BASE_CFLAGS) -g $(NRI_CFLAGS) $(LOADER_SANITIZE) -fsanitize=fuzzer \
		-o $@ $(filter %.c,$^) $(LOADER_LIBS)

.PHONY: fuzz $(LOADER_FUZZERS)
fuzz: $(LOADER_FUZZERS)
$(LOADER_FUZZERS): fuzz-farmemctl-%: $(BUILD)/fuzz/farmemctl
	$(Q)mkdir -p $<-$*
	$(Q)$< $* $<-$* -max_total_time=$(FUZZ_SECONDS) -artifact_prefix=$<-$*- -verbosity=0 \
		-print_final_stats=1
