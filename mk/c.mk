# SPDX-License-Identifier: GPL-2.0
#
# What every rules.mk builds on. A rules.mk adds to these lists:
#
#   PACKAGES       Debian packages that it needs
#   ALL            products
#   TEST_PROGRAMS  programs that tests run in a guest
#   UNIT_TESTS     cmocka programs that `make test` runs on the host
#   INSTALL        targets that `make install` runs; they honour PREFIX and DESTDIR

BUILD := build
BIN := $(BUILD)/bin
OBJ := $(BUILD)/obj
TEST_BIN := $(BUILD)/tests/bin
UNIT_BIN := $(BUILD)/tests/unit

PACKAGES := gcc libc6-dev pkgconf
ALL :=
TEST_PROGRAMS :=
UNIT_TESTS :=
C_SOURCES :=
INSTALL :=

PREFIX ?= /usr/local

# Set if no goal needs a guest or its kernel.
NO_GUESTS := $(if $(filter-out clean install install-% uninstall deb,$(or $(MAKECMDGOALS),all)),,yes)

CLANG ?= clang-19
PYTHON ?= /usr/bin/python3
CFLAGS ?= -O2 -g
BASE_CFLAGS = -std=gnu11 -Wall -Wextra -Werror -D_GNU_SOURCE -I. $(LIBBPF_CFLAGS)

# $(call say,VERB) opens a recipe: it announces the target and makes its directory.
Q := $(if $(V),,@)
say = @mkdir -p $(@D) $(if $(V),,&& printf '  %-7s %s\n' '$(1)' '$@')

# $(call objects,SOURCES): for flags of their own, as in
#   $(call objects,$(sources)): EXTRA_CFLAGS += -DNAME
objects = $(patsubst %.c,$(OBJ)/%.o,$(1))

# $(call program,PATH,SOURCES,LIBRARIES)
program = $(eval $(program_rule))
define program_rule
C_SOURCES += $(2)
$(1): $(call objects,$(2))
	$$(call say,LD)
	$$(Q)$$(CC) $$(CFLAGS) $$(LDFLAGS) -o $$@ $$(filter %.o,$$^) $(3)
endef

# $(call test_program,NAME,SOURCES,LIBRARIES) and $(call unit_test,NAME,SOURCES,LIBRARIES)
test_program = $(call program,$(TEST_BIN)/$(1),$(2),$(3))$(eval TEST_PROGRAMS += $(TEST_BIN)/$(1))
unit_test = $(call program,$(UNIT_BIN)/$(1),$(2),$(3) -lcmocka)$(eval UNIT_TESTS += $(UNIT_BIN)/$(1))

compile_flags = $(BASE_CFLAGS) $(CPPFLAGS) $(CFLAGS) $(EXTRA_CFLAGS)

ifndef TIDY
$(OBJ)/%.o: %.c | $(BIN)/bpftool
	$(call say,CC)
	$(Q)$(CC) $(compile_flags) -MMD -MP -c -o $@ $<
else
$(OBJ)/%.o: %.c .clang-tidy
	@mkdir -p $(@D)
	$(Q)$(TIDY) --quiet $< -- $(compile_flags) -fno-caret-diagnostics \
		-Wno-ignored-optimization-argument -Wno-unknown-attributes -Wno-unknown-warning-option
	$(Q)$(CC) $(compile_flags) -MM -MP -MT $@ -MF $(@:.o=.d) $< && touch $@
endif
