/* Buffers, stacks and windows that are barely touched cost little more than the pages that were written. */
#include "measures.h"

enum end { FRONT, BACK };
enum { WRITTEN = 200 };

/* Each block may cost a page and a quarter. `slack` is for the heap's first guesses. */
static void check_lean(size_t size, size_t count, enum end end, bool zeroed, size_t slack) {
    doing("%zu blocks of %zu", count, size);
    size_t before = anonymous_bytes(), pages = 0;
    for (size_t index = 0; index < count; index++) {
        char *start = must(zeroed ? calloc(1, size) : malloc(size)) + (end == BACK ? size - WRITTEN : 0);
        memset(start, 1, WRITTEN);
        pages += (size_t)(start + WRITTEN - 1) / PAGE - (size_t)start / PAGE + 1;
    }
    CHECK_SIZES(gain(before, anonymous_bytes()), <, pages * PAGE * 5 / 4 + slack);
}

static void check_sizes(enum end end, bool zeroed) {
    check_lean(24 * KIB, 4000, end, zeroed, MIB);
    check_lean(48 * KIB + 16, 3000, end, zeroed, MIB);
    check_lean(100000, 2000, end, zeroed, MIB);
    check_lean(320 * KIB, 1500, end, zeroed, MIB);
    check_lean(3 * MIB, 300, end, zeroed, MIB);
    check_lean(12 * MIB, 60, end, zeroed, MIB);
}

TEST(buffers_written_at_the_front) { check_sizes(FRONT, false); }
TEST(stacks_written_from_the_end) { check_sizes(BACK, false); }
TEST(zeroed_windows) { check_sizes(FRONT, true); }

TEST(beside_a_dense_heap_of_small_blocks) {
    chain_up_to(96, 48 * MIB);
    check_lean(40 * KIB, 4000, BACK, false, MIB);
    check_lean(512 * KIB, 1000, FRONT, false, MIB);
}

/* The heap has learnt that blocks of this size get filled, and may take a few huge pages to unlearn it. */
static void change_habits(size_t size) {
    for (size_t held = 0; held < 48 * MIB; held += size) memset(must(malloc(size)), 1, size);
    check_lean(size, 3000, BACK, false, 10 * MIB);
}

TEST(after_medium_blocks_of_that_size_were_filled) { change_habits(28 * KIB); }
TEST(after_large_blocks_of_that_size_were_filled) { change_habits(160 * KIB); }

static void *open_connections(void *unused) {
    for (int count = 0; count < 400; count++) {
        memset(must(malloc(256)), 1, 256);
        memset(must(malloc(80 * KIB)), 1, WRITTEN);
    }
    return unused;
}

TEST(in_many_threads) {
    size_t before = anonymous_bytes();
    run_threads(12, open_connections);
    CHECK_SIZES(gain(before, anonymous_bytes()), <, 12 * 400 * (PAGE + 256) * 5 / 4 + 2 * MIB);
}

static pthread_barrier_t all_bursting;

static void *queue_bursts(void *index) {
    uint64_t random = 1 + (size_t)index;
    char *queue[256];
    pthread_barrier_wait(&all_bursting);
    for (int burst = 0; burst < 600; burst++) {
        size_t count = 1 + next_random(&random) % COUNT(queue);
        for (size_t at = 0; at < count; at++) {
            size_t least = 4 * KIB << next_random(&random) % 4;
            (queue[at] = must(malloc(least + next_random(&random) % least)))[0] = 1;
        }
        while (count) free(queue[--count]);
    }
    pthread_barrier_wait(&all_bursting);
    return NULL;
}

/* Over a million blocks are written. A heap that swept and faulted in a loop would take a fault for every few. */
TEST(bursts_of_messages_seldom_fault) {
    pthread_barrier_init(&all_bursting, NULL, 16);
    size_t before = page_faults();
    run_threads(16, queue_bursts);
    CHECK_SIZES(page_faults() - before, <, 150000);
}

static void *churn_and_stay(void *seed) {
    churn((size_t)seed, 2000, 12);
    pthread_barrier_wait(&all_bursting);
    return NULL;
}

/* Each has a span of dozens of sizes, and a few blocks in each. Only spans that fill may get huge pages. */
TEST_WITH(spans_of_busy_threads_that_share_a_shard, "MALLOC_ARENA_MAX=1") {
    pthread_barrier_init(&all_bursting, NULL, 49);
    for (size_t index = 0; index < 48; index++) start_thread(churn_and_stay, (void *)index);
    pthread_barrier_wait(&all_bursting);
    CHECK_SIZES(huge_bytes(), <=, 16 * MIB);
}
