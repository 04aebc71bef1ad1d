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

static void allocate_early(void) {
    alarm(5);
    free(must(malloc(40 * MIB)));
    churn(1, 100, 18);
}

static void (*early_work)(void) = allocate_early;
static void handle_fork_in_child(void) { early_work(); }

/* In a static program this runs before the library's constructor, so the handler comes before the heap's. */
BEFORE_CONSTRUCTORS("early_fork_handler") { pthread_atfork(NULL, NULL, handle_fork_in_child); }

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

static _Atomic bool worker_has_allocated;

static void *work_for_ever(void *unused) {
    for (size_t seed = 1;; seed++) churn(seed, 50, 10), worker_has_allocated = true;
    return unused;
}

static void restart_worker(void) {
    alarm(20);
    worker_has_allocated = false;
    start_thread(work_for_ever, NULL);
    while (!worker_has_allocated) usleep(100);
}

TEST(an_early_fork_handler_may_start_a_thread) {
    early_work = restart_worker;
    start_thread(work_for_ever, NULL);
    for (int round = 0; round < 10; round++) {
        pid_t child = fork();
        if (child == 0) {
            for (int trim = 0; trim < 3; trim++) malloc_trim(0), usleep(2000);
            _exit(0);
        }
        check_exits_cleanly(child);
    }
}
