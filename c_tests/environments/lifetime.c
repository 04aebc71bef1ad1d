/* Before libc's constructors and after its destructors. */
#include "harness.h"

static char *early_block;

BEFORE_CONSTRUCTORS("before_any") {
    churn(1, 2000, 20);
    stamp(early_block = must(malloc(1000)), 1000, 1);
}

/* libc has not yet set `environ` then, and the harness checks that the strategy is still the one asked for.
 */
TEST_CHECKED_TOO(before_any_constructor) {
    CHECK(early_block);
    check_stamp(early_block, 1000, 1000, 1);
    free(early_block);
}

static void churn_and_say(const char *word) {
    churn(2, 2000, 20);
    CHECK(write(STDOUT_FILENO, word, strlen(word)) > 0);
}

static bool exiting;
static void exit_handler(void) { churn_and_say("handler "); }

__attribute__((destructor)) static void destructor(void) {
    if (exiting) churn_and_say("destructor ");
}

/* exit flushes streams last of all, after every library's destructors. */
static ssize_t last_flush(void *block, const char *bytes, size_t size) {
    if (!bytes) return 0; /* musl calls again, with nothing */
    free(block);
    churn_and_say("flush");
    return size;
}

static void leave_work_for_exit(size_t size) {
    exiting = true;
    atexit(exit_handler);
    fputc('x', fopencookie(touched(size), "w", (cookie_io_functions_t){.write = last_flush}));
}

TEST_CHECKED_TOO(after_every_destructor) {
    struct ending ending = in_child(leave_work_for_exit, 100);
    CHECK_THAT(ending.status == 0 && strcmp(ending.output, "handler destructor flush") == 0, "%s",
               ending.output);
}

static void *churn_for_ever(void *seed) {
    for (;;) churn((size_t)seed, 1000, 17);
    return NULL;
}

static void exit_amid_threads(size_t milliseconds) {
    for (size_t seed = 0; seed < 3; seed++) start_thread(churn_for_ever, (void *)seed);
    sleep_ms(milliseconds);
}

TEST_CHECKED_TOO(exit_while_threads_allocate) {
    for (size_t round = 0; round < 20; round++) check_clean(in_child(exit_amid_threads, round));
}

static void *outlive(void *main_thread) {
    join_thread((pthread_t)main_thread);
    churn(3, 2000, 18);
    return NULL;
}

HELPER(end_main_thread) {
    churn(4, 2000, 18);
    start_thread(outlive, (void *)pthread_self());
    pthread_exit(NULL);
}

TEST_CHECKED_TOO(after_the_main_thread_has_ended) { check_clean(spawn("end_main_thread", "")); }
