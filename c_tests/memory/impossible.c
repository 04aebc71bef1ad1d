/* A request that can never succeed fails at once, and does not empty the heap in search of room. */
#include "measures.h"

static void use_warm_blocks(void) {
    chain_free(chain_up_to(400, 256 * KIB));
    free(touched(200 * KIB));
}

static void check_heap_stays_warm(size_t size) {
    char *small = touched(100), *large = touched(MIB), *mapped = must(malloc(64 * MIB));
    for (int round = 0; round < 8; round++) use_warm_blocks();
    size_t before = page_faults();
    for (int round = 0; round < 100; round++) {
        CHECK_NO_MEMORY(malloc(opaque_size(size)));
        CHECK_NO_MEMORY(calloc(opaque_size(size / 8), 8));
        CHECK_NO_MEMORY(memalign(MIB, opaque_size(size)));
        CHECK_NO_MEMORY(realloc(opaque(small), opaque_size(size)));
        CHECK_NO_MEMORY(realloc(opaque(large), opaque_size(size)));
        CHECK_NO_MEMORY(realloc(opaque(mapped), opaque_size(size)));
        use_warm_blocks();
    }
    /* An emptied heap would fault all of those blocks in again, in each round. */
    CHECK_SIZES(page_faults() - before, <, 300);
}

TEST(more_than_there_are_addresses) { check_heap_stays_warm((size_t)1 << 58); }
TEST_WITH(more_than_the_limit, "POLYMALLOC_LIMIT=256M") { check_heap_stays_warm(GIB); }
