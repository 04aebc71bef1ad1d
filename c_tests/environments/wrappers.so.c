/* A preload like a tracer or a sandbox: it wraps what an allocator might call, and allocates in the wrappers.
 */
#include <dlfcn.h>
#include <stdlib.h>

/* Six integer arguments pass through any of these functions unchanged. The C names differ from the symbols,
 * so that they do not clash with the prototypes of libc's headers. */
#define WRAP(name)                                                                                           \
    long wrap_##name(long, long, long, long, long, long) __asm__(#name);                                     \
    long wrap_##name(long a, long b, long c, long d, long e, long f) {                                       \
        free(malloc(300000));                                                                                \
        return ((long (*)(long, long, long, long, long, long))dlsym(RTLD_NEXT, #name))(a, b, c, d, e, f);    \
    }

WRAP(mmap)
WRAP(mmap64)
WRAP(munmap)
WRAP(mremap)
WRAP(madvise)
WRAP(mprotect)
WRAP(open)
WRAP(open64)
WRAP(read)
WRAP(clock_gettime)
WRAP(getenv)
WRAP(sysconf)

static void *kept;

__attribute__((constructor)) static void start(void) { kept = calloc(100, 100); }
__attribute__((destructor)) static void stop(void) { free(realloc(kept, 100000)); }
