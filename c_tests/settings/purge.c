/* POLYMALLOC_PURGE_MS. */
#include "harness.h"

#define SETTING "POLYMALLOC_PURGE_MS=50"
static const size_t NEXT_TO_NOTHING = 3 * MIB;

/* Memory that is wanted again and again is what a heap would like to keep. Returns what was resident before.
 */
static size_t leave_idle_memory(void) {
    size_t before = resident_bytes();
    for (int round = 0; round < 8; round++) chain_free(chain_up_to(256 * KIB, 24 * MIB));
    return before;
}

static void check_thread_purges(size_t threads) {
    await_resident_below(leave_idle_memory() + NEXT_TO_NOTHING);
    CHECK_SIZES(thread_count(), ==, threads);
}

TEST_WITH(a_thread_gives_back_idle_memory_each_time, SETTING) {
    check_thread_purges(2);
    check_thread_purges(2);
}

TEST_WITH(the_thread_survives_fork, SETTING) {
    check_thread_purges(2);
    check_clean(in_child(check_thread_purges, 2));
    check_thread_purges(2);
}

TEST_WITH(zero_gives_back_at_once_with_no_thread, "POLYMALLOC_PURGE_MS=0") {
    size_t before = leave_idle_memory();
    CHECK_SIZES(resident_bytes(), <, before + NEXT_TO_NOTHING);
    CHECK_SIZES(thread_count(), ==, 1);
}

/* A thread that left the signal unblocked would receive it, and so end the process. */
TEST_WITH(the_thread_takes_no_signals, SETTING) {
    check_thread_purges(2);
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    pthread_sigmask(SIG_BLOCK, &signals, NULL);
    kill(getpid(), SIGTERM);
    sleep_ms(100);
    CHECK(sigwaitinfo(&signals, NULL) == SIGTERM);
}

TEST_WITH(a_long_period_does_not_delay_the_exit, "POLYMALLOC_PURGE_MS=3600000") {
    leave_idle_memory();
    CHECK_SIZES(thread_count(), ==, 2);
}

HELPER(end_the_main_thread) {
    alarm(10);
    leave_idle_memory();
    pthread_exit(NULL);
}

TEST_WITH(the_thread_does_not_keep_a_process_alive, SETTING) {
    check_clean(spawn("end_the_main_thread", ""));
}

static pthread_t main_thread;

/* With `relays` left, it starts one more thread before it ends. The last may never call the heap itself. */
static void *outlive(void *relays) {
    sleep_ms(80);
    if (relays) {
        free(touched(100));
        pthread_detach(start_thread(outlive, (char *)relays - 1));
    }
    return NULL;
}

static void *purge_after_the_main_thread(void *unused) {
    join_thread(main_thread);
    sleep_ms(100);
    await_resident_below(leave_idle_memory() + NEXT_TO_NOTHING);
    return unused;
}

HELPER(leave_threads_behind) {
    main_thread = pthread_self();
    leave_idle_memory();
    start_thread(outlive, (void *)2);
    start_thread(purge_after_the_main_thread, NULL);
    pthread_exit(NULL);
}

/* A process that has only our thread left takes no signal, so the watchdog is what ends a failure here. */
TEST_WITH(the_process_ends_with_the_last_thread_of_its_own, SETTING) {
    check_clean(spawn("leave_threads_behind", ""));
}

static void end_only_thread(size_t bytes) {
    free(touched(bytes));
    pthread_exit(NULL);
}

static void *fork_a_child_that_ends_its_thread(void *unused) {
    check_clean(in_child(end_only_thread, MIB));
    return unused;
}

TEST_WITH(so_does_a_child_that_another_thread_forked, SETTING) {
    leave_idle_memory();
    join_thread(start_thread(fork_a_child_that_ends_its_thread, NULL));
}
