/* A large calloc touches nothing, and only the pages that get written become resident. */
#include "harness.h"

static void check_lazy(size_t size, size_t count) {
    doing("%zu blocks of %zu", count, size);
    char *blocks[count];
    size_t allowed = resident_bytes() + 4 * MIB;
    for (size_t index = 0; index < count; index++) blocks[index] = must(calloc(size, 1));
    CHECK_SIZES(resident_bytes(), <, allowed);
    for (size_t index = 0; index < count; index++)
        for (size_t at = 0; at < size; at += MIB, allowed += PAGE) CHECK(blocks[index][at]++ == 0);
    CHECK_SIZES(resident_bytes(), <, allowed);
    for (size_t index = 0; index < count; index++) free(blocks[index]);
}

TEST(of_a_gibibyte) {
    check_lazy(GIB, 1);
    CHECK_SIZES(peak_resident_bytes(), <, 16 * MIB);
}

TEST(of_a_few_mebibytes) { check_lazy(8 * MIB, 32); }

/* By now the heap has asked for huge pages, where one write would make 2 MiB resident. */
TEST(in_a_busy_heap) {
    chain_up_to(256, 64 * MIB);
    check_lazy(8 * MIB, 32);
    check_lazy(256 * MIB, 1);
}

TEST(in_memory_that_was_used_and_given_back) {
    chain_free(chain_up_to(KIB, 200 * MIB));
    malloc_trim(0);
    check_lazy(8 * MIB, 20);
}
