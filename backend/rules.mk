# SPDX-License-Identifier: GPL-2.0

PACKAGES += libcap-dev libibverbs-dev libjansson-dev librdmacm-dev libssl-dev

SERVER_SOURCES := $(wildcard backend/*.c common/protocol/*.c) common/keyfile.c common/size.c
SERVER_LIBS := -lrdmacm -libverbs -lssl -lcrypto -ljansson -lcap -pthread

$(call objects,backend/options.c): EXTRA_CFLAGS += -DFARMEM_RELEASE='"$(file <VERSION)"'
$(call objects,backend/options.c): $(wildcard VERSION)
$(call program,$(BIN)/farmemd,$(SERVER_SOURCES),$(SERVER_LIBS))
ALL += $(BIN)/farmemd
