# SPDX-License-Identifier: GPL-2.0
#
# farmem-nri has farmemctl's code for the configuration and for attaching, so this comes after
# loader/rules.mk.

PACKAGES += libprotobuf-c-dev protobuf-c-compiler protobuf-compiler

NRI_API := $(BUILD)/nri/api.pb-c
NRI_OWN := $(wildcard nri/*.c)
NRI_CFLAGS := $(LOADER_CFLAGS) -isystem $(BUILD)/nri
NRI_LIBS := $(LOADER_LIBS) -lprotobuf-c

$(NRI_API).c $(NRI_API).h &: nri/api.proto
	$(call say,PROTOC)
	$(Q)protoc -Inri --c_out=$(BUILD)/nri $<

$(call objects,$(NRI_OWN)): EXTRA_CFLAGS += $(NRI_CFLAGS)
$(call objects,$(NRI_OWN)): $(NRI_API).h $(wildcard VERSION)
$(call program,$(BIN)/farmem-nri,$(NRI_OWN) $(filter-out loader/main.c,$(LOADER_SOURCES)),$(NRI_LIBS))
$(BIN)/farmem-nri: $(call objects,$(NRI_API).c)
ALL += $(BIN)/farmem-nri

INSTALL += install-nri
install-nri: $(BIN)/farmem-nri
	$(Q)install -D -t '$(prefix)/bin' $<
	$(call install_filled,man/farmem-nri.8,$(prefix)/share/man/man8)
	$(call install_filled,packaging/farmem-nri.service.in,$(DESTDIR)$(SYSTEMD_DIR)/system)
