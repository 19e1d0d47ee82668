# SPDX-License-Identifier: GPL-2.0
#
# Each policies/NAME.bpf.c becomes build/policies/NAME.bpf.o, and so in policies/controllers/. They
# include <farmem/...>, just as a policy outside the tree does after `make install-headers`.

PACKAGES += clang-19 libbpf-dev

PREFIX ?= /usr/local
POLICY_HEADERS := vmlinux.h $(wildcard bpf/*.h)
STAGED_HEADERS := $(addprefix $(BUILD)/include/farmem/,$(notdir $(POLICY_HEADERS)))
POLICIES := $(patsubst %.c,$(BUILD)/%.o,$(wildcard policies/*.bpf.c))
CONTROLLERS := $(patsubst %.c,$(BUILD)/%.o,$(wildcard policies/controllers/*.bpf.c))
ALL += $(POLICIES) $(CONTROLLERS)

# A hook takes the arguments that the ABI gives it, needed or not.
BPF_CFLAGS = -target bpf -mcpu=v3 -O2 -g -Wall -Wextra -Werror -Wno-unused-parameter \
	     -I$(BUILD)/include

$(STAGED_HEADERS) &: $(POLICY_HEADERS)
	$(Q)install -D -m 644 -t $(BUILD)/include/farmem $^

$(BUILD)/%.bpf.o: %.bpf.c $(STAGED_HEADERS)
	$(call say,BPF)
	$(Q)$(CLANG) $(BPF_CFLAGS) -c -o $@ $<

AGENT := $(BUILD)/policies/agents/park
ALL += $(AGENT)
$(call program,$(AGENT),policies/agents/park.c,$(LIBBPF_LIBS))
$(call objects,policies/agents/park.c): EXTRA_CFLAGS += -I$(BUILD)/include -Wno-unused-parameter
$(call objects,policies/agents/park.c): $(STAGED_HEADERS)

.PHONY: install-headers
install-headers:
	install -D -m 644 -t '$(DESTDIR)$(PREFIX)/include/farmem' $(POLICY_HEADERS)
