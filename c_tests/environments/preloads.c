/* Beside other preloads that allocate. */
#include "harness.h"

#include <dlfcn.h>

static void *use_heap(void *seed) {
    churn((size_t)seed, 2000, 20);
    free(must(realloc(touched(40 * MIB), 80 * MIB)));
    malloc_trim(0);
    return NULL;
}

HELPER(work) {
    alarm(20);
    run_threads(3, use_heap);
    size_t *counted = dlsym(RTLD_DEFAULT, "counted_mallocs");
    CHECK(!counted || *counted > 2000);
    CHECK(!*getenv("TEST_LIBRARY") || strcmp(strategy(), "system") != 0);
}

static void preload(const char *first, const char *second) {
    char settings[2 * 4096];
    snprintf(settings, sizeof settings, "LD_PRELOAD=%s %s", first, second);
    check_clean(spawn("work", settings));
}

TEST_CHECKED_TOO(before_wrappers_that_allocate) {
    preload(getenv("TEST_LIBRARY"), beside_program("wrappers.so"));
}
TEST_CHECKED_TOO(after_wrappers_that_allocate) {
    preload(beside_program("wrappers.so"), getenv("TEST_LIBRARY"));
}
TEST(after_a_wrapper_of_malloc) { preload(beside_program("counter.so"), getenv("TEST_LIBRARY")); }
