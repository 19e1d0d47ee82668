# SPDX-License-Identifier: MIT
#
# libfarmem's tests. `make fuzz-objects` runs libFuzzer on farmemd's object requests, and
# `make fuzz-cache` on the cache server.

PACKAGES += libclang-rt-19-dev libmemcached-tools memcached python3-pymemcache

LIB_SUITE := $(addprefix tests/lib/,suite.c support.c relayed.c) \
	     $(wildcard tests/lib/*_tests.c tests/lib/model*.c)
LIB_TEST_PLUGIN := $(BUILD)/tests/plugins/add.so

$(call lib_plugin,$(LIB_TEST_PLUGIN),tests/lib/plugin.c)
$(call lib_program,$(TEST_BIN)/lib-suite,$(LIB_SUITE),-lcmocka -pthread)
$(call lib_program,$(TEST_BIN)/lib-client,tests/lib/client.c tests/lib/support.c,-lcrypto)
$(call lib_program,$(TEST_BIN)/lib-hinted,tests/lib/hinted.c tests/lib/support.c,)
TEST_PROGRAMS += $(LIB_TEST_PLUGIN) $(addprefix $(TEST_BIN)/lib-,suite client hinted)
TEST_PROGRAMS += $(BUILD)/tests/lib/tagged.bpf.o
$(call lib_plugin,$(BUILD)/tests/stall/stall.so,tests/lib/stall_plugin.c)
TEST_PROGRAMS += $(BUILD)/tests/stall/stall.so

SANITIZE_asan := -fsanitize=address,undefined -fno-sanitize-recover=all
SANITIZE_tsan := -fsanitize=thread
SANITIZE_fuzz := $(SANITIZE_asan) -fsanitize=fuzzer

define sanitized_objects
$(OBJ)/$(1)/%.o: %.c
	$$(call say,CC)
	$$(Q)$$(CLANG) $$(BASE_CFLAGS) -Ilib/include -DFARMEM_RELEASE='"test"' -g -O1 $(SANITIZE_$(1)) \
		-MMD -MP -c -o $$@ $$<
endef
$(foreach kind,asan tsan fuzz,$(eval $(call sanitized_objects,$(kind))))

# $(call sanitized,KIND,PATH,SOURCES,LIBRARIES)
sanitized = $(eval $(sanitized_rule))
define sanitized_rule
$(2): $(patsubst %.c,$(OBJ)/$(1)/%.o,$(3)) | $(LIB_TEST_PLUGIN)
	$$(call say,LD)
	$$(Q)$$(CLANG) $(SANITIZE_$(1)) -o $$@ $$^ $(4)
endef

$(foreach kind,asan tsan,$(call sanitized,$(kind),$(UNIT_BIN)/lib-$(kind), \
	$(LIB_SUITE) $(LIB_SOURCES),$(LIB_LIBS) -lcmocka))
UNIT_TESTS += $(UNIT_BIN)/lib-asan $(UNIT_BIN)/lib-tsan

$(call sanitized,asan,$(TEST_BIN)/lib-client-asan,tests/lib/client.c tests/lib/support.c \
	tests/lib/relayed.c $(LIB_SOURCES),$(LIB_LIBS))
$(foreach kind,asan tsan,$(call sanitized,$(kind),$(TEST_BIN)/farmemd-$(kind), \
	$(SERVER_SOURCES),$(SERVER_LIBS)))
$(call sanitized,asan,$(TEST_BIN)/analytics-asan,$(call example_sources,analytics) \
	$(LIB_SOURCES),$(LIB_LIBS) $(EXAMPLE_LIBS_analytics))
TEST_PROGRAMS += $(TEST_BIN)/analytics-asan
$(call sanitized,fuzz,$(BUILD)/fuzz/objects,tests/lib/fuzz.c tests/lib/plugin.c common/size.c \
	$(wildcard common/protocol/engine*.c) $(addprefix common/protocol/,address.c message.c plugins.c) \
	$(addprefix backend/,device.c locking.c memory.c objects.c session.c system.c), \
	$(SERVER_LIBS))
TEST_PROGRAMS += $(TEST_BIN)/lib-client-asan $(TEST_BIN)/farmemd-asan $(TEST_BIN)/farmemd-tsan
TEST_PROGRAMS += $(BUILD)/fuzz/objects
C_SOURCES += tests/lib/fuzz.c

CACHE_SERVER := $(call example_sources,cache_server)
$(foreach kind,asan tsan,$(call sanitized,$(kind),$(TEST_BIN)/cache_server-$(kind), \
	$(CACHE_SERVER) $(LIB_SOURCES),$(LIB_LIBS)))
$(call sanitized,fuzz,$(BUILD)/fuzz/cache,tests/lib/fuzz_cache.c tests/lib/support.c \
	$(filter-out %/main.c,$(CACHE_SERVER)) $(LIB_SOURCES),$(LIB_LIBS))
TEST_PROGRAMS += $(TEST_BIN)/cache_server-asan $(TEST_BIN)/cache_server-tsan $(BUILD)/fuzz/cache
C_SOURCES += tests/lib/fuzz_cache.c

.PHONY: fuzz fuzz-objects fuzz-cache
fuzz: fuzz-objects fuzz-cache
fuzz-cache: $(BUILD)/fuzz/cache
	$(Q)mkdir -p $<-corpus
	$(Q)$< $<-corpus tests/lib/cache_seeds -max_total_time=$(FUZZ_SECONDS) -artifact_prefix=$<- \
		-verbosity=0 -print_final_stats=1

fuzz-objects: $(BUILD)/fuzz/objects
	$(Q)mkdir -p $<-corpus
	$(Q)$< $<-corpus -max_total_time=$(FUZZ_SECONDS) -max_len=512 -artifact_prefix=$<- \
		-verbosity=0 -print_final_stats=1
