/* POLYMALLOC_PURGE_MS. */
#include "harness.h"

#include <dlfcn.h>
#include <link.h>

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

/* setpriv, unshare and nsenter fail in a process that has a second thread. */
static void check_one_thread_after_light_work(size_t rounds) {
    while (rounds--) chain_free(chain_up_to(100, MIB)), free(touched(MIB));
    CHECK_SIZES(thread_count(), ==, 1);
}

TEST_WITH(a_launcher_and_its_child_have_one_thread, SETTING) {
    check_one_thread_after_light_work(20);
    check_clean(in_child(check_one_thread_after_light_work, 20));
}

TEST_WITH(so_has_the_child_of_a_process_that_purges, SETTING) {
    leave_idle_memory();
    CHECK_SIZES(thread_count(), ==, 2);
    check_clean(in_child(check_one_thread_after_light_work, 20));
}

TEST_WITH(scattered_frees_start_the_thread, SETTING) {
    static char *blocks[40 * KIB];
    for (size_t index = 0; index < COUNT(blocks); index++) blocks[index] = touched(KIB);
    CHECK_SIZES(thread_count(), ==, 1);
    size_t full = resident_bytes();
    for (size_t index = 0; index < COUNT(blocks); index++)
        if (index % 16 != 0) free(blocks[index]);
    CHECK_SIZES(thread_count(), ==, 2);
    await_resident_below(full - 16 * MIB);
}

/* glibc frees a thread's storage under the lock that pthread_create takes, when the stack is too large to keep. */
TEST_WITH(a_free_by_the_loader_starts_no_thread, SETTING) {
    alarm(20);
    void *library = dlopen(beside_program("large_storage.so"), RTLD_NOW);
    CHECK_THAT(library, "%s", dlerror());
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 64 * MIB);
    CHECK(pthread_create(&thread, &attributes, dlsym(library, "use_storage"), NULL) == 0);
    CHECK(join_thread(thread));
    check_thread_purges(2);
}

static int free_much_during_a_visit(struct dl_phdr_info *object, size_t size, void *unused) {
    (void)object, (void)size, (void)unused;
    leave_idle_memory();
    return thread_count();
}

/* Another thread's dlopen may be waiting for the visit to end, with a lock that pthread_create takes. */
TEST_WITH(nor_does_a_free_during_a_visit_to_the_loader, SETTING) {
    CHECK_SIZES(dl_iterate_phdr(free_much_during_a_visit, NULL), ==, 1);
    check_thread_purges(2);
}

static void hold_up_the_inspection(int number) {
    (void)number;
    size_t before = resident_bytes();
    sleep_ms(400);
    CHECK_SIZES(resident_bytes() + MIB / 4, >, before);
    fputs("held up", stderr);
    _exit(0);
}

/* The quarantine empties as the inspection begins, which leaves idle pages. The inspection then faults on a fence. */
HELPER(exit_among_idle_pages) {
    char *block = touched(100);
    leave_idle_memory();
    chain_free(chain_up_to(400, 8 * MIB));
    CHECK_SIZES(thread_count(), ==, 2);
    signal(SIGSEGV, hold_up_the_inspection);
    CHECK(mprotect((void *)((size_t)block / PAGE * PAGE), PAGE, PROT_NONE) == 0);
}

/* A free block that lost its page in the middle would look like a live one that has lost its fences. */
TEST(the_thread_keeps_out_of_the_last_inspection) {
    struct ending child = spawn("exit_among_idle_pages", "POLYMALLOC_CHECK=full;" SETTING);
    CHECK_THAT(strcmp(child.output, "held up") == 0, "%s", child.output);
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
    chain_free(chain_up_to(MIB, bytes));
    pthread_exit(NULL);
}

static void *fork_a_child_that_ends_its_thread(void *unused) {
    check_clean(in_child(end_only_thread, 8 * MIB));
    return unused;
}

TEST_WITH(so_does_a_child_that_another_thread_forked, SETTING) {
    leave_idle_memory();
    join_thread(start_thread(fork_a_child_that_ends_its_thread, NULL));
}
