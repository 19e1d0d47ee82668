# SPDX-License-Identifier: GPL-2.0

PACKAGES += libblkid-dev libcap-dev libjansson-dev libkmod-dev

LOADER_OWN := $(wildcard loader/*.c loader/*/*.c)
LOADER_SOURCES := $(LOADER_OWN) common/protocol/address.c common/size.c common/keyfile.c
LOADER_CFLAGS := -DFARMEM_RELEASE='"$(file <VERSION)"' -DFARMEM_SERIES='"$(series-in-words)"'
LOADER_LIBS := $(LIBBPF_LIBS) -lblkid -lcap -lelf -ljansson -lkmod -lz

$(call objects,$(LOADER_OWN)): EXTRA_CFLAGS += $(LOADER_CFLAGS)
$(call objects,$(LOADER_OWN)): $(wildcard VERSION) kernel/mm/Kbuild.series
$(call program,$(BIN)/farmemctl,$(LOADER_SOURCES),$(LOADER_LIBS))
ALL += $(BIN)/farmemctl
