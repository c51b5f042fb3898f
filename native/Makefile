# make install    builds for the server whose pg_config is on the path, or is given as PG_CONFIG
# make lint       checks the format, and compiles with warnings as errors

EXTENSION = cdr_native
MODULE_big = cdr_native
DATA = cdr_native--0.4.0.sql
OBJS = src/codes.o src/distances.o src/loops.o src/query.o src/type_info.o

# A code must be the same on every CPU, so the compiler may not fuse operations by itself.
PG_CFLAGS = -ffp-contract=off -fno-math-errno
SHLIB_LINK = -lm

# The JIT has nothing to gain from these functions, and its bitcode would need clang.
override with_llvm = no

PG_CONFIG ?= pg_config
PGXS := $(shell $(PG_CONFIG) --pgxs)
include $(PGXS)

SOURCES = $(addprefix $(srcdir)/,$(OBJS:.o=.c))
HEADERS_USED = $(wildcard $(srcdir)/src/*.h)

$(OBJS): $(HEADERS_USED)

.PHONY: lint
lint:
	clang-format --dry-run --Werror $(SOURCES) $(HEADERS_USED)
	for source in $(SOURCES); do \
		$(CC) $(CFLAGS) $(CPPFLAGS) -Werror -c $$source -o /dev/null || exit 1; \
	done
