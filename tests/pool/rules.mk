# SPDX-License-Identifier: GPL-2.0
#
# `make fuzz-wire` runs libFuzzer on farmemd's parser, and `make fuzz-queue` on its queues over TCP.

PACKAGES += cryptsetup-bin mdadm nvme-cli

$(call test_program,wire-peer,tests/pool/wire_peer.c,-lrdmacm -libverbs)
$(call lib_plugin,$(BUILD)/tests/pool/server_card.so,tests/pool/server_card.c)
TEST_PROGRAMS += $(BUILD)/tests/pool/server_card.so

# Modules for tests/system/test_rdma_cards.py. Only its slow tests need siw, the software iWARP.
ALL += $(KERNEL_DIR)/card/faulty_card.ko $(KERNEL_DIR)/unavailable/farmem_rdma.ko

$(KERNEL_DIR)/card/faulty_card.ko: tests/pool/card/Kbuild tests/pool/card/faulty_card.c | $(VMLINUX)
	$(call say,KBUILD)
	$(Q)ln -sfr $^ $(@D)
	+$(Q)$(call kbuild,$(@D)) modules

$(KERNEL_DIR)/unavailable/farmem_rdma.ko: $(addprefix kernel/backends/rdma/,Kbuild unavailable.c) \
		| $(VMLINUX)
	$(call say,KBUILD)
	$(Q)ln -sfr $^ $(@D)
	+$(Q)$(call kbuild,$(@D)) UNAVAILABLE='this is a test' modules

.PHONY: siw
test-slow: siw
siw: | $(VMLINUX)
	$(Q)cached=$$(mk/cache siw $(KERNEL_RELEASE)) && ln -sfn "$$cached" $(KERNEL_DIR)/siw

WIRE_CHECKED := tests/pool/properties.c common/protocol/address.c common/protocol/message.c
WIRE_HEADERS := tests/pool/properties.h $(wildcard backend/*.h common/protocol/*.h)
WIRE_SANITIZE := -g -O1 -fsanitize=address,undefined -fno-sanitize-recover=all
C_SOURCES += $(addprefix tests/pool/,unit.c properties.c fuzz.c options.c)

UNIT_TESTS += $(UNIT_BIN)/wire
$(UNIT_BIN)/wire: tests/pool/unit.c $(WIRE_CHECKED) $(WIRE_HEADERS)
	$(call say,CC)
	$(Q)$(CC) $(BASE_CFLAGS) $(WIRE_SANITIZE) -o $@ $(filter %.c,$^) -lcrypto -lcmocka

UNIT_TESTS += $(UNIT_BIN)/options
$(UNIT_BIN)/options: tests/pool/options.c backend/options.c common/protocol/address.c \
		common/size.c $(WIRE_HEADERS)
	$(call say,CC)
	$(Q)$(CC) $(BASE_CFLAGS) $(WIRE_SANITIZE) -DFARMEM_RELEASE='"test"' -o $@ $(filter %.c,$^) \
		-lcmocka

$(BUILD)/fuzz/wire: tests/pool/fuzz.c $(WIRE_CHECKED) $(WIRE_HEADERS)
	$(call say,CC)
	$(Q)$(CLANG) $(BASE_CFLAGS) $(WIRE_SANITIZE) -fsanitize=fuzzer -o $@ $(filter %.c,$^) -lcrypto

.PHONY: fuzz fuzz-wire
fuzz: fuzz-wire
fuzz-wire: $(BUILD)/fuzz/wire
	$(Q)mkdir -p $<-corpus
	$(Q)$< $<-corpus -max_total_time=$(FUZZ_SECONDS) -max_len=4200 -artifact_prefix=$<- \
		-verbosity=0 -print_final_stats=1

$(call sanitized,fuzz,$(BUILD)/fuzz/queue,tests/pool/fuzz_queue.c \
	$(filter-out backend/main.c,$(SERVER_SOURCES)),$(SERVER_LIBS))
TEST_PROGRAMS += $(BUILD)/fuzz/queue
C_SOURCES += tests/pool/fuzz_queue.c

.PHONY: fuzz-queue
fuzz: fuzz-queue
fuzz-queue: $(BUILD)/fuzz/queue
	$(Q)mkdir -p $<-corpus
	$(Q)$< $<-corpus -max_total_time=$(FUZZ_SECONDS) -max_len=512 -artifact_prefix=$<- \
		-verbosity=0 -print_final_stats=1
