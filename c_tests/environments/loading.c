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

static void map_a_block(void) { free(must(malloc(40 * MIB))); }

static void handle_fork_in_child(void) {
    alarm(10);
    map_a_block();
    churn(1, 100, 18);
}

/* In a static program this runs before the library's constructor, so the handler comes before the heap's. */
static void register_early(int argc, char **argv, char **environment) {
    (void)environment;
    if (argc > 1 && strstr(argv[1], "early_fork_handler"))
        pthread_atfork(map_a_block, map_a_block, handle_fork_in_child);
}
__attribute__((used, section(".preinit_array"))) static void (*preinit)(int, char **,
                                                                        char **) = register_early;

/* Asking about a very large block is quick, so whatever guards such blocks is held much of the time. */
static void *ask_for_ever(void *block) {
    while (malloc_usable_size(block)) continue;
    return NULL;
}

TEST(an_early_fork_handler_may_allocate) {
    start_thread(ask_for_ever, must(malloc(40 * MIB)));
    for (int round = 0; round < 100; round++) {
        pid_t child = fork();
        if (child == 0) _exit(0);
        check_exits_cleanly(child);
    }
}
