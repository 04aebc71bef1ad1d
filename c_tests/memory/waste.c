/* No strategy wastes more than its algorithm demands. */
#include "measures.h"

static void check_shrinks(size_t from, size_t to) {
    doing("from %zu to %zu", from, to);
    size_t before = anonymous_bytes(), count = 200 * MIB / from;
    for (size_t index = 0; index < count; index++) {
        char *block = must(malloc(from));
        stamp(block, from, index);
        block = must(realloc(block, to));
        check_stamp(block, from, to, index);
        CHECK_SIZES(malloc_usable_size(block), <=, 2 * to);
    }
    CHECK_SIZES(gain(before, anonymous_bytes()), <, count * to * 3 / 2 + from + 6 * MIB);
}

TEST(a_small_block_that_shrinks_gives_up_its_room) { check_shrinks(4000, 240); }
TEST(a_large_block_that_shrinks_to_a_small_one_does) { check_shrinks(200 * KIB, 1000); }
TEST(a_large_block_that_stays_large_does) { check_shrinks(MIB, 120 * KIB); }
TEST(a_very_large_block_does) { check_shrinks(40 * MIB, 2 * MIB); }

/* Buddy doubles such a size, but the pages past the block's end are never written. */
TEST(a_header_on_a_power_of_two_costs_at_most_a_page) {
    for (size_t size = 4 * KIB + 24; size < 300 * KIB; size = (size - 24) * 4 + 24) {
        doing("size %zu", size);
        size_t before = anonymous_bytes(), count = 32 * MIB / size;
        for (size_t index = 0; index < count; index++) memset(must(malloc(size)), 1, size);
        size_t each = is_strategy("buddy") ? size + (size < PAGE ? size : PAGE) : size;
        CHECK_SIZES(gain(before, anonymous_bytes()), <, count * each * 13 / 10 + 4 * MIB);
    }
}

static int queue[2];

static void *consume(void *unused) {
    char *batch[64];
    while (read(queue[0], batch, sizeof batch) == sizeof batch)
        for (size_t index = 0; index < COUNT(batch); index++) free(batch[index]);
    return unused;
}

/* A pipe holds 16 pages, so at most a few megabytes are on their way. */
TEST(what_a_consumer_frees_serves_the_producer_again) {
    CHECK(pipe(queue) == 0);
    pthread_t consumer = start_thread(consume, NULL);
    size_t before = anonymous_bytes(), most = 0;
    uint64_t random = 9;
    for (int round = 0; round < 8000; round++) {
        char *batch[64];
        for (size_t index = 0; index < COUNT(batch); index++) batch[index] = touched(random_size(&random, 11));
        CHECK(write(queue[1], batch, sizeof batch) == sizeof batch);
        if (round % 200 == 0) most += gain(most, anonymous_bytes());
    }
    close(queue[1]);
    join_thread(consumer);
    CHECK_SIZES(gain(before, most), <, 12 * MIB);
}
