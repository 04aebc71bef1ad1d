/* Blocks that are allocated one after another lie side by side, however long the program has run. */
#include "harness.h"

/* The end of a period would also put them in order. */
TEST_WITH(bursts_do_not_shuffle_them, "POLYMALLOC_PURGE_MS=600000") {
    enum { SIZE = 64, MOST = 4000, BURSTS = 3000 };
    static char *blocks[MOST];
    size_t pairs = 0, apart = 0;
    uint64_t seed = 1;
    for (size_t burst = 0; burst < BURSTS; burst++) {
        size_t count = 1 + next_random(&seed) % MOST;
        for (size_t index = 0; index < count; index++) blocks[index] = must(malloc(SIZE));
        for (size_t index = 1; index < count; index++, pairs++)
            apart += labs((long)blocks[index] - (long)blocks[index - 1]) != SIZE;
        for (size_t index = 0; index < count; index++) free(blocks[index]);
    }
    /* A pool lends the block that came back last, and so is less orderly. */
    CHECK_SIZES(apart, <, pairs / (strcmp(strategy(), "pool") ? 12 : 6));
}
