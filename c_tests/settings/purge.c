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
