# SPDX-License-Identifier: GPL-2.0

PACKAGES += dmsetup liburing-dev

checkmem_sources := $(addprefix tests/workloads/,checkmem.c backing.c pattern.c writers.c)
$(call test_program,checkmem,$(checkmem_sources),-pthread -luring)

$(call test_program,reader,tests/workloads/reader.c,)
$(call test_program,shuffled-list,tests/workloads/shuffled_list.c,)
$(call test_program,uring-discard,tests/workloads/uring_discard.c,-luring)
$(call test_program,allocator,tests/workloads/allocator.c,-pthread)

# Lets the compiler give each kind of page a loop of its own.
$(call objects,tests/workloads/pattern.c): EXTRA_CFLAGS += -funswitch-loops

# A KVM guest inside the test guest. Its kernel is the stock one, whichever the outer runs.
INNER := $(BUILD)/tests/inner
TEST_PROGRAMS += $(INNER)/vmlinuz $(INNER)/initramfs

$(INNER)/vmlinuz:
	$(call say,FETCH)
	$(Q)cached=$$(mk/cache kernel $$(mk/cache release newest)) && ln -sf "$$cached/vmlinuz" $@

$(INNER)/initramfs: tests/workloads/inner-init $(call objects,$(checkmem_sources))
	$(call say,CPIO)
	$(Q)mkdir -p $@.tree/dev && cp /bin/busybox $@.tree && cp $< $@.tree/init
	$(Q)$(CC) -static -s -o $@.tree/checkmem $(filter %.o,$^) -pthread -luring
	$(Q)cd $@.tree && find . | cpio --quiet -o -H newc -R 0:0 >../$(@F)

# Unpacked and not installed, which would start a server on this machine.
ifneq ($(filter test-slow,$(MAKECMDGOALS)),)
PACKAGES += $(POSTGRESQL_NEEDS)
endif
test-slow: $(BUILD)/tests/postgresql
$(BUILD)/tests/postgresql:
	$(call say,FETCH)
	$(Q)cached=$$(mk/cache postgresql $(POSTGRESQL_VERSION)) && \
		ln -sfn "$$cached/usr/lib/postgresql/$(POSTGRESQL_VERSION)/bin" $@
