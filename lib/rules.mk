# SPDX-License-Identifier: MIT
#
# libfarmem, and its examples. `make install-lib` honours PREFIX, LIBDIR, INCLUDEDIR and DESTDIR.

PACKAGES += libcsv-dev libibverbs-dev librdmacm-dev libssl-dev libxxhash-dev

PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include

# Every one of these, and what they include, must be available under the MIT licence.
LIB_OWN := $(wildcard lib/*.c lib/tasks/*.c lib/store/*.c lib/heap/*.c lib/containers/*.c)
LIB_SOURCES := $(LIB_OWN) common/keyfile.c $(wildcard common/protocol/*.c)
LIB_HEADERS := $(wildcard lib/include/libfarmem/*.h)
LIB_LIBS := -lrdmacm -libverbs -lssl -lcrypto -lxxhash -pthread
LIB_VERSION := $(file <VERSION)
LIB_FILE := libfarmem.so.0.$(word 2,$(subst ., ,$(LIB_VERSION))).$(word 3,$(subst ., ,$(LIB_VERSION)))
LIBRARY := $(BUILD)/lib/libfarmem.so

C_SOURCES += $(LIB_OWN)
$(OBJ)/lib/%.o $(OBJ)/tests/lib/%.o: EXTRA_CFLAGS += -Ilib/include

$(OBJ)/pic/%.o: %.c
	$(call say,CC)
	$(Q)$(CC) $(compile_flags) -Ilib/include -fPIC -fno-semantic-interposition -MMD -MP -c -o $@ $<

$(BUILD)/lib/$(LIB_FILE): $(LIB_SOURCES:%.c=$(OBJ)/pic/%.o) lib/libfarmem.map
	$(call say,LD)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) -shared -o $@ $(filter %.o,$^) $(LIB_LIBS) -Wl,-z,defs \
		-Wl,-soname,libfarmem.so.0,--version-script=lib/libfarmem.map,--no-undefined-version \
		-Wl,-Bsymbolic-functions

$(LIBRARY): $(BUILD)/lib/$(LIB_FILE)
	$(Q)ln -sf $(LIB_FILE) $@.0 && ln -sf libfarmem.so.0 $@

# $(call lib_program,PATH,SOURCES,LIBRARIES) runs with the library that is in build/.
lib_program = $(call program,$(1),$(2),$(LIBRARY) $(3) -Xlinker -rpath=$(abspath $(BUILD)/lib)) \
	      $(eval $(1): $(LIBRARY))

# $(call lib_plugin,PATH,SOURCES)
lib_plugin = $(eval $(lib_plugin_rule))
define lib_plugin_rule
C_SOURCES += $(2)
$(1): $(2:%.c=$(OBJ)/pic/%.o)
	$$(call say,LD)
	$$(Q)$$(CC) $$(CFLAGS) $$(LDFLAGS) -shared -o $$@ $$^ && chmod o-w $$@ $$(@D)
endef

# An example is a file, or a directory of them.
LIB_EXAMPLES := $(basename $(notdir $(filter-out %_plugin.c,$(wildcard lib/examples/*))))
example_sources = $(wildcard lib/examples/$(1).c lib/examples/$(1)/*.c)
EXAMPLE_LIBS_analytics := -lcsv -lm
$(foreach name,$(LIB_EXAMPLES),$(call lib_program,$(BUILD)/examples/$(name), \
	$(call example_sources,$(name)),$(EXAMPLE_LIBS_$(name))))
EXAMPLE_PLUGINS := $(patsubst lib/examples/%_plugin.c,%,$(wildcard lib/examples/*_plugin.c))
$(foreach name,$(EXAMPLE_PLUGINS), \
	$(call lib_plugin,$(BUILD)/examples/plugins/$(name).so,lib/examples/$(name)_plugin.c))
$(call lib_plugin,$(BUILD)/examples/plugins/analytics.so,lib/examples/analytics/plugin.c \
	lib/examples/analytics/kernel.c)
EXAMPLE_PLUGINS += analytics

ALL += $(LIBRARY)
TEST_PROGRAMS += $(LIB_EXAMPLES:%=$(BUILD)/examples/%) $(EXAMPLE_PLUGINS:%=$(BUILD)/examples/plugins/%.so)

INSTALL += install-lib
.PHONY: install-lib
install-lib: $(LIBRARY)
	$(Q)install -D -m 644 -t "$(DESTDIR)$(INCLUDEDIR)/libfarmem" $(LIB_HEADERS)
	$(Q)install -D -m 644 -t "$(DESTDIR)$(LIBDIR)" $(BUILD)/lib/$(LIB_FILE)
	$(Q)cp -P $(LIBRARY) $(LIBRARY).0 "$(DESTDIR)$(LIBDIR)"
	$(Q)sed -e 's|@PREFIX@|$(PREFIX)|; s|@LIBDIR@|$(LIBDIR)|; s|@INCLUDEDIR@|$(INCLUDEDIR)|' \
		-e 's|@VERSION@|$(LIB_VERSION)|' lib/libfarmem.pc.in | \
		install -D -m 644 /dev/stdin "$(DESTDIR)$(LIBDIR)/pkgconfig/libfarmem.pc"
