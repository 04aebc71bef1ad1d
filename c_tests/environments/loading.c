/* One program, built three times: to be preloaded into, linked to the shared library, and linked statically.
 */
#include "harness.h"

static void *use_heap(void *seed) { return churn((size_t)seed, 3000, 18), NULL; }
static void use_threads(size_t count) { run_threads(count, use_heap); }

TEST_CHECKED_TOO(threads_and_forks_work) {
    use_threads(4);
    check_clean(in_child(use_threads, 2));
}

static void free_libcs_block_twice(size_t unused) {
    char *copy = strdup("text");
    free(opaque(copy + unused));
    free(copy);
}

TEST(libc_allocates_from_the_library) {
    CHECK(strncmp(in_child(free_libcs_block_twice, 0).output, "polymalloc: free(", 17) == 0);
}
