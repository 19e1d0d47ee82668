# SPDX-License-Identifier: GPL-2.0
#
# `make fuzz-wire` runs libFuzzer on farmemd's parser.

PACKAGES += cryptsetup-bin mdadm nvme-cli

$(call test_program,wire-peer,tests/pool/wire_peer.c,-lrdmacm -libverbs)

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
