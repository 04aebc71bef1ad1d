/* A loop that takes, fills and drops a zeroed array stops faulting; one that barely writes it stays small. */
#include "measures.h"

static void use_array(size_t size, size_t stride) {
    char *array = must(calloc(size, 1));
    for (size_t at = 0; at < size; at += stride) CHECK(array[at]++ == 0);
    free(array);
}

static void check_settles(size_t size) {
    doing("size %zu", size);
    for (int round = 0; round < 12; round++) use_array(size, 512);
    size_t before = page_faults();
    for (int round = 0; round < 16; round++) use_array(size, 512);
    /* Fresh memory takes a fault for each page, or at best for each huge page. */
    CHECK_SIZES(page_faults() - before, <, 8 + size / MIB);
}

TEST(of_a_few_hundred_kibibytes) { check_settles(300 * KIB); }
TEST(of_a_few_mebibytes) { check_settles(5 * MIB + 40); }
TEST(of_a_size_that_starts_with_its_own_mapping) { check_settles(40 * MIB); }

TEST(after_arrays_of_that_size_were_barely_written) {
    for (int round = 0; round < 30; round++) use_array(6 * MIB, 2 * MIB);
    check_settles(6 * MIB);
}

TEST(that_is_barely_written_stays_small) {
    for (int round = 0; round < 40; round++) use_array(20 * MIB, 4 * MIB);
    for (int round = 0; round < 40; round++) use_array(200 * MIB, 16 * MIB);
    CHECK_SIZES(peak_resident_bytes(), <, 16 * MIB);
}
