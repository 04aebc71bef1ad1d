/* Many threads at once, with the contents of every block verified. */
#include "exchange.h"

static void *churn_alone(void *index) {
    churn((size_t)index, 40000, 12);
    churn((size_t)index, 2000, 19);
    return NULL;
}

TEST_CHECKED_TOO(threads_churn_their_own_blocks) { run_threads(8, churn_alone); }

static void *trade_small(void *index) { return trade((size_t)index, 40000, 11), NULL; }
static void *trade_large(void *index) { return trade((size_t)index, 1000, 20), NULL; }

TEST_CHECKED_TOO(threads_trade_small_blocks) {
    run_threads(12, trade_small);
    empty_exchange();
}

TEST_CHECKED_TOO(threads_trade_large_blocks) {
    run_threads(6, trade_large);
    empty_exchange();
}

/* One thread's mapping often lands where another's has just been. */
static void *remap(void *index) {
    uint64_t random = (size_t)index;
    for (int round = 0; round < 300; round++) {
        char *block = must(malloc(33 * MIB));
        stamp(block, PAGE, (size_t)index);
        block = must(realloc(block, 33 * MIB + next_random(&random) % (64 * MIB)));
        check_stamp(block, PAGE, PAGE, (size_t)index);
        free(block);
    }
    return NULL;
}

TEST(threads_move_very_large_blocks) { run_threads(6, remap); }

static void *trade_or_trim(void *index) {
    for (size_t round = 0; round < 100; round++) {
        trade(round * 8 + (size_t)index, 200, 16);
        if ((size_t)index < 2) malloc_trim(0);
    }
    return NULL;
}

static void trade_while_memory_goes_back(void) {
    run_threads(6, trade_or_trim);
    empty_exchange();
}

TEST_CHECKED_TOO(trimming_takes_nothing_live) { trade_while_memory_goes_back(); }
TEST_WITH(purging_at_once_takes_nothing_live, "POLYMALLOC_PURGE_MS=0") { trade_while_memory_goes_back(); }
TEST_WITH(the_purge_thread_takes_nothing_live, "POLYMALLOC_PURGE_MS=1") { trade_while_memory_goes_back(); }

static pthread_barrier_t together;

static void *race_through_sizes(void *index) {
    pthread_barrier_wait(&together);
    for (size_t step = 1; step <= 1024; step++) {
        size_t size = 16 * ((size_t)index % 2 ? step : 1025 - step);
        char *block = must(malloc(size));
        CHECK_SIZES(malloc_usable_size(block), >=, size);
        stamp(block, size, (size_t)index);
        check_stamp(block, size, size, (size_t)index);
        free(block);
    }
    return NULL;
}

static void race(size_t threads) {
    pthread_barrier_init(&together, NULL, threads);
    run_threads(threads, race_through_sizes);
}

TEST(threads_race_to_be_first_with_each_size) {
    for (int round = 0; round < 20; round++) check_clean(in_child(race, 4));
}

static char *lent[200000];
static atomic_bool has_enough;

static void *lend_borrow_or_trim(void *role) {
    const size_t size = 96;
    uint64_t random = (size_t)role;
    if ((size_t)role == 0) {
        for (size_t index = 0; index < COUNT(lent); index++) stamp(lent[index] = must(malloc(size)), size, index);
        for (size_t index = 0; index < COUNT(lent); index++)
            if (index % 400 >= 100) free(lent[index]), lent[index] = NULL;
    }
    pthread_barrier_wait(&together);
    while ((size_t)role == 0 && !has_enough) {
        size_t index = next_random(&random) % COUNT(lent) / 400 * 400 + next_random(&random) % 100;
        check_stamp(lent[index], size, size, index);
        free(lent[index]);
        stamp(lent[index] = must(malloc(size)), size, index);
    }
    while ((size_t)role == 1 && !has_enough) malloc_trim(0);
    for (size_t round = 0; (size_t)role >= 2 && round < 8; round++) {
        char *blocks[8000];
        for (size_t index = 0; index < COUNT(blocks); index++) stamp(blocks[index] = must(malloc(size)), size, index + round);
        for (size_t index = 0; index < COUNT(blocks); index++) check_stamp(blocks[index], size, size, index + round);
        for (size_t index = 0; index < COUNT(blocks); index += 1 + round % 2) free(blocks[index]);
    }
    if ((size_t)role == 2) has_enough = true;
    return NULL;
}

/* The owner frees and takes blocks with no lock, in the spans that the others borrow from and purge. */
TEST(borrowing_from_a_busy_thread_takes_nothing_live) {
    pthread_barrier_init(&together, NULL, 5);
    run_threads(5, lend_borrow_or_trim);
    for (size_t index = 0; index < COUNT(lent); index++)
        if (lent[index]) check_stamp(lent[index], 96, 96, index);
}
