/* A pool of threads holds about one working set, and not one for each thread. Sizes are powers of two, which no
 * strategy rounds up. */
#include "measures.h"

#include <semaphore.h>

static sem_t called[1000], answered;
static void (*job)(void);
static uint64_t seed = 1;

static void *await_calls(void *worker) {
    for (;;) sem_wait(&called[(size_t)worker]), job(), sem_post(&answered);
    return NULL;
}

static void hire(size_t workers, void (*each)(void)) {
    job = each;
    while (workers--) start_thread(await_calls, (void *)workers);
}

static void call(size_t worker) { sem_post(&called[worker]), sem_wait(&answered); }

/* Returns what the jobs added to the peak. */
static size_t take_turns(size_t workers, size_t jobs, void (*each)(void)) {
    hire(workers, each);
    size_t before = resident_bytes();
    while (jobs--) call(next_random(&seed) % workers);
    return peak_resident_bytes() - before;
}

static size_t power_between(unsigned low, unsigned high) { return (size_t)1 << (low + next_random(&seed) % (high - low + 1)); }

static void compute(void) {
    static char *blocks[8 * MIB / 32], *results[2000];
    static size_t kept;
    size_t count = 0;
    for (size_t held = 0, size; held < 8 * MIB; held += size) blocks[count++] = touched(size = power_between(5, 11));
    while (count--) {
        if (count % 700) free(blocks[count]);
        else free(results[kept % COUNT(results)]), results[kept++ % COUNT(results)] = blocks[count];
    }
}

/* With a working set for each thread, this would be 192 MiB. */
TEST(whose_jobs_leave_a_few_results) { CHECK_SIZES(take_turns(24, 120, compute), <, 100 * MIB); }

static void render(void) { chain_free(chain_up_to(power_between(17, 23), 16 * MIB)); }

TEST(whose_jobs_are_of_large_blocks) { CHECK_SIZES(take_turns(48, 300, render), <, 80 * MIB); }

static void answer(void) {
    char *blocks[40];
    for (size_t at = 0; at < COUNT(blocks); at++) blocks[at] = touched(power_between(4, 15));
    for (size_t at = 0; at < COUNT(blocks); at++) free(blocks[at]);
}

TEST(that_has_a_thread_for_each_connection) { CHECK_SIZES(take_turns(300, 3000, answer), <, 24 * MIB); }

static struct chain filled;
static void fill(void) { filled = chain_up_to(power_between(13, 20), 6 * MIB); }

TEST(whose_buffers_a_collector_frees) {
    hire(32, fill);
    size_t before = resident_bytes();
    for (size_t turn = 0; turn < 300; turn++) call(turn % 32), chain_free(filled);
    CHECK_SIZES(peak_resident_bytes() - before, <, 64 * MIB);
}

static void store(void) {
    static char *values[8000];
    for (int count = 0; count < 200; count++) {
        char **value = &values[next_random(&seed) % COUNT(values)];
        free(*value);
        *value = touched(power_between(9, 14));
    }
}

/* The values come to 41 MiB. */
TEST(that_fills_and_evicts_one_cache) {
    hire(24, store);
    size_t before = resident_bytes();
    for (size_t turn = 0; turn < 1200; turn++) call(turn / 50);
    CHECK_SIZES(peak_resident_bytes() - before, <, 92 * MIB);
}

static void keep_one_of_each_size(void) {
    for (size_t size = 16; size <= 8 * KIB; size += 16) *must(malloc(size)) = 1;
}

TEST(of_a_few_threads_that_barely_use_each_size_gets_no_huge_page_for_them) {
    hire(4, keep_one_of_each_size);
    size_t before = anonymous_bytes();
    for (size_t worker = 0; worker < 4; worker++) call(worker);
    CHECK_SIZES(gain(before, anonymous_bytes()), <, 4 * 4 * MIB);
}

static void greet(void) { churn(next_random(&seed), 100, 12), touched(100); }

TEST(of_a_thousand_threads_fits_a_limit_on_data) {
    hire(COUNT(called), greet);
    size_t before = committed_bytes();
    CHECK(setrlimit(RLIMIT_DATA, &(struct rlimit){before + 96 * MIB, RLIM_INFINITY}) == 0);
    for (size_t worker = 0; worker < COUNT(called); worker++) call(worker);
    /* The heap must leave the program most of it. */
    CHECK_SIZES(committed_bytes() - before, <, 72 * MIB);
}
