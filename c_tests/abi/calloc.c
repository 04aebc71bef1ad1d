/* calloc's memory is zero, wherever it has been before. */
#include "harness.h"

static void check_calloc(size_t size, size_t count) {
    char *blocks[count];
    for (size_t index = 0; index < count; index++) {
        blocks[index] = must(calloc(size, 1));
        CHECK(all_bytes_are(blocks[index], size, 0));
        memset(blocks[index], 0xff, malloc_usable_size(blocks[index]));
    }
    for (size_t index = 0; index < count; index++) free(blocks[index]);
}

TEST_CHECKED_TOO(is_zero_when_fresh_and_when_reused) {
    FOR_EACH_SIZE(size) {
        for (int round = 0; round < 3; round++) check_calloc(size, size < MIB ? 100 : 1);
    }
}

TEST_CHECKED_TOO(is_zero_where_other_sizes_were) {
    uint64_t random = 1;
    for (int round = 0; round < 150; round++) {
        size_t size = random_size(&random, 22);
        check_calloc(size, 1 + 2 * MIB / (size + KIB));
        if (round % 16 == 0) malloc_trim(0);
    }
}

TEST_CHECKED_TOO(is_zero_in_the_tail_that_realloc_cut_off) {
    FOR_EACH_SIZE(size) {
        char *block = must(realloc(memset(must(malloc(size)), 0xff, size), size / 4));
        check_calloc(size / 2, 2);
        free(block);
    }
}
