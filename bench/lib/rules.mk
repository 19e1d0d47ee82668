# SPDX-License-Identifier: MIT

$(OBJ)/bench/lib/%.o: EXTRA_CFLAGS += -Ilib/include
$(call lib_program,$(TEST_BIN)/lib-bench,bench/lib/bench.c bench/lib/bench_hash.c \
	tests/lib/support.c,-lm)
TEST_PROGRAMS += $(TEST_BIN)/lib-bench

# LIB_BENCH='deref scan' runs only those parts; see bench_lib.py.
.PHONY: bench-lib
bench-lib: all
	$(Q)PYTHONPATH=tests $(PYTHON) -u bench/lib/bench_lib.py $(LIB_BENCH)
