# SPDX-License-Identifier: MIT

$(OBJ)/bench/lib/%.o: EXTRA_CFLAGS += -Ilib/include
$(call lib_program,$(TEST_BIN)/lib-bench,$(wildcard bench/lib/bench*.c) tests/lib/support.c,-lm)
$(call lib_program,$(TEST_BIN)/cache_server-plain,$(call example_sources,cache_server) \
	bench/lib/cache_plain.c tests/lib/support.c,)
TEST_PROGRAMS += $(TEST_BIN)/lib-bench $(TEST_BIN)/cache_server-plain

# LIB_BENCH='deref scan' runs only those parts; see bench_lib.py.
.PHONY: bench-lib
bench-lib: all
	$(Q)PYTHONPATH=tests $(PYTHON) -u bench/lib/bench_lib.py $(LIB_BENCH)
