/* malloc_trim gives back what is free, says whether it did, and keeps what is live. */
#include "measures.h"

TEST(answers_whether_memory_went_back) {
    struct chain chain = chain_up_to(1024, 512 * KIB);
    char *stays = touched(1024);
    chain_free(chain);
    CHECK(malloc_trim(0) == 1);
    CHECK(malloc_trim(0) == 0);
    free(stays);
}

TEST(gives_back_the_gaps_between_live_blocks) {
    static char *blocks[200000];
    for (size_t index = 0; index < COUNT(blocks); index++)
        stamp(blocks[index] = must(malloc(KIB)), KIB, index);
    for (size_t index = 0; index < COUNT(blocks); index++)
        if (index % 4096) free(blocks[index]);
    malloc_trim(0);
    CHECK_SIZES(resident_bytes(), <, 16 * MB);
    for (size_t index = 0; index < COUNT(blocks); index += 4096) check_stamp(blocks[index], KIB, KIB, index);
}

static void serve_and_trim(size_t requests) {
    for (uint64_t random = 1; requests--; malloc_trim(0)) {
        char *blocks[40];
        for (size_t at = 0; at < COUNT(blocks); at++) blocks[at] = touched(random_size(&random, 12));
        for (size_t at = 0; at < COUNT(blocks); at++) free(blocks[at]);
    }
}

TEST(after_each_request_seldom_faults_and_still_gives_back_a_large_one) {
    size_t resident = anonymous_bytes(), faults = page_faults();
    serve_and_trim(2000);
    CHECK_SIZES(page_faults() - faults, <, 4 * 2000);
    chain_free(chain_up_to(700, 3 * MIB)), free(touched(3 * MIB));
    CHECK(malloc_trim(0) == 1);
    CHECK_SIZES(gain(resident, anonymous_bytes()), <, 2 * MIB);
}

enum { WORKERS = 64 };
static pthread_barrier_t together;

static void *work_sleep_and_work(void *index) {
    for (size_t size = 24 + (size_t)index; size < 200 * KIB; size += size / 2) chain_free(chain_up_to(size, 384 * KIB));
    char *stays = must(malloc(300));
    stamp(stays, 300, (size_t)index);
    pthread_barrier_wait(&together);
    pthread_barrier_wait(&together);
    churn((size_t)index, 200, 14);
    check_stamp(stays, 300, 300, (size_t)index);
    return NULL;
}

static void *deepen_stacks_and_sleep(void *index) {
    uint64_t random = 1 + (size_t)index;
    char *blocks[2000];
    for (int burst = 0; burst < 12; burst++) {
        for (size_t at = 0; at < COUNT(blocks); at++) blocks[at] = touched(300 + next_random(&random) % 700);
        for (size_t at = 0; at < COUNT(blocks); at++) free(blocks[at]);
    }
    pthread_barrier_wait(&together);
    for (;;) pause();
    return NULL;
}

/* No small size gets a second span, so each would stay current. */
static void *use_every_size_and_sleep(void *unused) {
    char *blocks[60][32];
    for (size_t row = 0; row < COUNT(blocks); row++)
        for (size_t at = 0; at < 32; at++) blocks[row][at] = touched(at < 16 ? 16 * (at + 1) : 3000);
    for (size_t row = 0; row < COUNT(blocks); row++)
        for (size_t at = 0; at < 32; at++) free(blocks[row][at]);
    pthread_barrier_wait(&together);
    for (;;) pause();
    return unused;
}

static size_t kept_by_a_sleeper(void *(*work)(void *)) {
    enum { SLEEPERS = 8 };
    pthread_barrier_init(&together, NULL, SLEEPERS + 1);
    malloc_trim(0);
    size_t before = proc_number("/proc/self/status", "RssAnon:") * KIB;
    for (size_t index = 0; index < SLEEPERS; index++) start_thread(work, (void *)index);
    pthread_barrier_wait(&together);
    malloc_trim(0);
    return (proc_number("/proc/self/status", "RssAnon:") * KIB - before) / SLEEPERS;
}

TEST(takes_the_stacks_of_sleeping_threads_too) { CHECK_SIZES(kept_by_a_sleeper(deepen_stacks_and_sleep), <, 96 * KIB); }

TEST_WITH(takes_the_last_spans_of_threads_that_shrank_and_slept, "POLYMALLOC_STRATEGY=bucket") {
    CHECK_SIZES(kept_by_a_sleeper(use_every_size_and_sleep), <, 128 * KIB);
}

TEST(takes_what_sleeping_threads_have_freed) {
    pthread_t workers[WORKERS];
    size_t before = resident_bytes();
    pthread_barrier_init(&together, NULL, WORKERS + 1);
    for (size_t index = 0; index < WORKERS; index++) workers[index] = start_thread(work_sleep_and_work, (void *)index);
    pthread_barrier_wait(&together);
    malloc_trim(0);
    CHECK_SIZES(resident_bytes(), <, before + 12 * MB);
    pthread_barrier_wait(&together);
    for (size_t index = 0; index < WORKERS; index++) join_thread(workers[index]);
}
