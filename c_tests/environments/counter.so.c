/* A preload like a profiler: it counts calls of malloc and passes them on. */
#include <dlfcn.h>
#include <stddef.h>

_Atomic size_t counted_mallocs;

void *malloc(size_t size) {
    static void *(*_Atomic next)(size_t);
    if (!next) next = dlsym(RTLD_NEXT, "malloc");
    counted_mallocs++;
    return next(size);
}
