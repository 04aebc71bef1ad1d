/* Across fork, while other threads allocate. */
#include "harness.h"

#include <dlfcn.h>
#include <stdatomic.h>
#include <sys/time.h>

static atomic_bool stop;
static void (*background)(size_t seed);

static void *repeat(void *seed) {
    while (!stop) background((size_t)seed);
    return NULL;
}

/* Fills and empties spans, and uses large blocks, so that the heap's locks are often held. */
static void keep_locks_busy(size_t seed) {
    chain_free(chain_up_to(64 << seed, 256 * KIB));
    free(must(malloc(300 * KIB)));
}

static void *use_heap(void *seed) {
    for (size_t index = 0; index < 3; index++) keep_locks_busy(index);
    churn((size_t)seed, 100, 16);
    return NULL;
}

static void fork_beside(void (*work)(size_t), size_t forks) {
    background = work;
    pthread_t threads[3];
    for (size_t index = 0; index < COUNT(threads); index++)
        threads[index] = start_thread(repeat, (void *)index);
    for (size_t round = 0; round < forks; round++) {
        char *inherited = must(malloc(5000));
        stamp(inherited, 5000, round);
        pid_t child = fork();
        if (child == 0) {
            use_heap((void *)round);
            /* QEMU 7 crashes at a new thread in the child of a threaded parent. */
            if (round % 8 == 0 && !getenv("TEST_EMULATOR")) join_thread(start_thread(use_heap, NULL));
            if (round % 8 == 1) check_clean(in_child(keep_locks_busy, 1));
        }
        check_stamp(inherited, 5000, 5000, round);
        free(inherited);
        if (child == 0) _exit(0);
        check_exits_cleanly(child);
    }
    stop = true;
    for (size_t index = 0; index < COUNT(threads); index++) join_thread(threads[index]);
}

TEST_CHECKED_TOO(while_threads_allocate) { fork_beside(keep_locks_busy, 40); }

static void visit(size_t seed) { join_thread(start_thread(use_heap, (void *)seed)); }

TEST(while_threads_come_and_go) { fork_beside(visit, 40); }

static void fork_too(size_t seed) { check_clean(in_child(keep_locks_busy, seed)); }

TEST(from_several_threads_at_once) { fork_beside(fork_too, 30); }

static atomic_size_t handled;

static void allocating_handler(void) {
    use_heap(NULL);
    handled++;
}

BEFORE_CONSTRUCTORS("registered_before") {
    pthread_atfork(allocating_handler, allocating_handler, allocating_handler);
}

TEST_CHECKED_TOO(with_handlers_registered_before_ours) {
    fork_beside(keep_locks_busy, 20);
    CHECK_SIZES(handled, ==, 2 * 20);
}

TEST_CHECKED_TOO(with_handlers_registered_after_ours) {
    free(touched(1));
    pthread_atfork(allocating_handler, allocating_handler, allocating_handler);
    fork_beside(keep_locks_busy, 20);
    CHECK_SIZES(handled, ==, 2 * 20);
}

static void nothing(void) {}

/* Past 48 handlers, pthread_atfork allocates while it holds its own lock. */
TEST(when_registering_a_handler_is_first_to_allocate) {
    for (int count = 0; count < 200; count++) CHECK(pthread_atfork(nothing, nothing, nothing) == 0);
    fork_beside(keep_locks_busy, 5);
}

HELPER(beside_a_locking_library) {
    void (*allocate_under_lock)(size_t) = dlsym(RTLD_DEFAULT, "allocate_under_lock");
    CHECK(allocate_under_lock);
    alarm(20);
    fork_beside(allocate_under_lock, 40);
}

/* A library that the loader starts before ours, whose handler waits for a thread that is in malloc. */
TEST(with_a_handler_that_takes_a_lock_held_around_malloc) {
    char settings[2 * 4096];
    snprintf(settings, sizeof settings, "LD_PRELOAD=%s %s", getenv("TEST_LIBRARY"),
             beside_program("locking.so"));
    check_clean(spawn("beside_a_locking_library", settings));
}

/* fork takes the list of streams after the handlers, fflush holds the list and waits for a stream, and that
 * stream's holder is in malloc, as in getline. */
static void use_streams(size_t seed) {
    if (seed == 0) {
        fflush(NULL);
        return;
    }
    flockfile(stdout);
    keep_locks_busy(seed);
    funlockfile(stdout);
    usleep(50);
}

TEST(while_threads_allocate_inside_stdio) {
    alarm(20);
    fork_beside(use_streams, 40);
}

static void fork_in_handler(int number) {
    pid_t child = fork();
    if (child == 0) _exit(0);
    check_exits_cleanly(child);
    handled += number == SIGPROF;
}

/* Crash handlers do this, and glibc allows it while a program has one thread. */
TEST(from_a_signal_handler_that_interrupted_malloc) {
    alarm(20);
    signal(SIGPROF, fork_in_handler);
    CHECK(setitimer(ITIMER_PROF, &(struct itimerval){{0, 4000}, {0, 4000}}, NULL) == 0);
    while (handled < 40) keep_locks_busy(0);
}
