/* realloc and reallocarray. */
#include "harness.h"

TEST_CHECKED_TOO(keeps_all_usable_bytes_between_any_two_sizes) {
    FOR_EACH_SIZE(from) {
        FOR_EACH_SIZE(to) {
            doing("from %zu to %zu", from, to);
            char *block = must(malloc(from));
            size_t usable = malloc_usable_size(block),
                   stamped = usable < 2 * MIB || to > from ? usable : 2 * MIB;
            stamp(block, stamped, to);
            block = must(realloc(block, to));
            CHECK_SIZES(malloc_usable_size(block), >=, to);
            check_stamp(block, stamped, to, to);
            block[to - 1] = 1;
            free(block);
        }
    }
}

TEST_CHECKED_TOO(keeps_the_contents_of_an_aligned_block) {
    for (size_t alignment = 32; alignment <= 64 * MIB; alignment *= 8) {
        FOR_EACH_SIZE(size) {
            char *block = must(memalign(alignment, size));
            stamp(block, size, alignment);
            block = must(realloc(block, 2 * size));
            check_stamp(block, size, size, alignment);
            free(block);
        }
    }
}

TEST_CHECKED_TOO(to_zero_frees_and_returns_null) {
    for (int round = 0; round < 500; round++) {
        CHECK(realloc(touched(MIB), 0) == NULL);
        CHECK(reallocarray(touched(MIB), 0, 8) == NULL);
    }
    CHECK_SIZES(resident_bytes(), <, 300 * MIB);
}

TEST_CHECKED_TOO(reallocarray_multiplies) {
    char *block = must(reallocarray(NULL, 30, 40));
    stamp(block, 1200, 1);
    block = must(reallocarray(block, 300, 400));
    CHECK_SIZES(malloc_usable_size(block), >=, 120000);
    check_stamp(block, 1200, 1200, 1);
    free(block);
}

TEST(shrinking_gives_up_the_rest) {
    char *blocks[200];
    for (size_t index = 0; index < COUNT(blocks); index++)
        blocks[index] = must(realloc(touched(2 * MIB), 100));
    CHECK_SIZES(resident_bytes(), <, 40 * MIB);
    for (size_t index = 0; index < COUNT(blocks); index++) free(blocks[index]);
}

/* Work is counted as bytes moved. Several blocks grow in turn, so that each is in the others' way. */
TEST_CHECKED_TOO(growing_in_small_steps_moves_a_linear_number_of_bytes) {
    const size_t step = 96, final = 12 * MIB;
    char *blocks[3] = {0};
    size_t moved = 0;
    for (size_t size = step; size <= final; size += step) {
        for (size_t index = 0; index < COUNT(blocks); index++) {
            char *grown = must(realloc(opaque(blocks[index]), size));
            moved += grown == blocks[index] ? 0 : size;
            blocks[index] = grown;
            memset(grown + size - step, 1 + index, step);
        }
        CHECK_SIZES(moved, <, 20 * COUNT(blocks) * final);
    }
    for (size_t index = 0; index < COUNT(blocks); index++)
        CHECK(all_bytes_are(blocks[index], final, 1 + index));
}

/* The kernel moves a mapping without a copy, so here work is counted as page faults. */
TEST(growing_a_very_large_block_faults_each_page_a_few_times) {
    const size_t final = 200 * MIB;
    char *block = NULL;
    for (size_t size = 32 * MIB; size <= final; size += PAGE) {
        block = must(realloc(block, size));
        block[size - 1] = 1;
    }
    for (size_t size = 32 * MIB; size <= final; size += PAGE) CHECK(block[size - 1] == 1);
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    need_real_machine();
    CHECK_SIZES(usage.ru_minflt, <, 4 * final / PAGE);
}

TEST_CHECKED_TOO(growing_by_any_factor_keeps_the_contents) {
    for (size_t first = 1000; first < 40 * KIB; first += first / 7) {
        for (size_t tenths = 12; tenths <= 42; tenths += 3) {
            size_t size = first;
            char *block = must(malloc(size));
            for (size_t next; (next = size * tenths / 10) < 300 * KIB; size = next) {
                doing("from %zu to %zu", size, next);
                stamp(block, size, first);
                block = must(realloc(block, next));
                check_stamp(block, size, size, first);
                CHECK_SIZES(malloc_usable_size(block), >=, next);
            }
            free(block);
        }
    }
}

/* A buddy tree puts a block in its smallest hole, where it cannot grow. */
TEST(a_lone_buffer_that_doubles_stays_where_it_is_from_16_kib) {
    bool has_tree = !strcmp(strategy(), "buddy") || !strcmp(strategy(), "slab");
    char *block = must(realloc(must(malloc(8 * KIB)), 16 * KIB));
    for (size_t size = 16 * KIB; size < MIB; size *= 2) {
        stamp(block, size, size);
        char *grown = must(realloc(opaque(block), 2 * size));
        CHECK_THAT(grown == block || has_tree, "it moved at %zu bytes", size);
        check_stamp(block = grown, size, size, size);
    }
    free(block);
}
