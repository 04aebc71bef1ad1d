/* Each strategy is the algorithm that it is named after, as far as a program can see. */
#include "harness.h"

static size_t usable(size_t size) {
    doing("size %zu", size);
    void *block = must(malloc(size));
    size_t bytes = malloc_usable_size(block);
    free(block);
    return bytes;
}

static void bucket_has_close_classes_and_no_headers(void) {
    size_t classes = 0;
    for (size_t size = 1; size <= 16 * KIB; size = usable(size) + 1, classes++)
        CHECK_SIZES(usable(size), <=, size + size / 4 + 15);
    CHECK_SIZES(classes, <, 128);
    size_t adjacent = 0;
    char *previous = NULL;
    for (int count = 0; count < 10000; count++) {
        char *block = must(malloc(48));
        adjacent += labs(block - previous) == 48;
        previous = block;
    }
    CHECK_SIZES(adjacent, >, 9000);
}

static void buddy_splits_into_powers_of_two(void) {
    CHECK_SIZES(usable(3000), ==, 4096);
    for (size_t power = 16; power <= MIB; power *= 2) {
        CHECK_SIZES(usable(power == 16 ? 1 : power / 2 + 1), ==, power);
        CHECK_SIZES(usable(power), ==, power);
        CHECK(power > 64 * KIB || is_aligned(touched(power), power));
    }
}

/* Of eight blocks in a row only the first stays. The others merge into its parent's buddy and its grandparent's. */
static void buddy_merges_what_is_freed(void) {
    static char *blocks[4096];
    for (size_t index = 0; index < COUNT(blocks); index++) blocks[index] = touched(4 * KIB);
    char *low = blocks[0], *high = blocks[0];
    for (size_t index = 0; index < COUNT(blocks); index++) {
        if (blocks[index] < low) low = blocks[index];
        if (blocks[index] > high) high = blocks[index];
        if (!is_aligned(blocks[index], 32 * KIB)) free(blocks[index]);
    }
    CHECK_SIZES(high - low, <, 20 * MIB);
    malloc_trim(0);
    for (size_t size = 16 * KIB; size > 4 * KIB; size /= 2) {
        doing("size %zu", size);
        size_t merged = 0;
        for (size_t taken = 0; taken < COUNT(blocks) / 8; taken++) {
            char *block = touched(size);
            merged += low < block && block < high && (size_t)block % (32 * KIB) == size;
        }
        CHECK_SIZES(merged, >, COUNT(blocks) / 8 * 9 / 10);
    }
}

static void slab_has_a_cache_for_each_size_and_64_objects_in_a_slab(void) {
    CHECK_SIZES(usable(982), ==, 992);
    for (size_t size = 1; size <= 4 * KIB; size++) CHECK_SIZES(usable(size), ==, (size + 15) / 16 * 16);
    /* 64 objects of 992 bytes lie side by side in a 64 KiB buddy block, which has room for 66. */
    size_t last_slots = 0;
    for (int count = 0; count < 6400; count++) {
        size_t offset = (size_t)touched(982) % (64 * KIB);
        CHECK_THAT(offset % 992 == 0 && offset / 992 < 64, "an object lies at %zu in its slab", offset);
        last_slots += offset / 992 == 63;
    }
    CHECK_SIZES(last_slots, >=, 95);
}

static void pool_makes_pools_on_demand_and_fits_within_twice(void) {
    CHECK_SIZES(usable(3000), ==, 3008);
    CHECK_SIZES(usable(2000), ==, 3008);
    CHECK_SIZES(usable(1400), ==, 1408);
    CHECK_SIZES(usable(1000), ==, 1408);
    for (size_t size = 16; size <= 16 * KIB; size++)
        CHECK_SIZES(usable(size), <=, 2 * ((size + 15) / 16 * 16));
    CHECK_SIZES(chain_up_to(500, 100000 * 500).count, ==, 100000);
}

/* The buffers lie in many spans, and are freed in no order of address. */
static void pool_reuses_the_last_buffer_freed(void) {
    static char *blocks[1000];
    const size_t order[] = {500, 1, 999, 3, 700, 2, 250, 998};
    for (size_t index = 0; index < COUNT(blocks); index++) blocks[index] = touched(120);
    for (size_t turn = 0; turn < COUNT(order); turn++) free(opaque(blocks[order[turn]]));
    for (size_t turn = COUNT(order); turn-- > 0;) CHECK(touched(120) == blocks[order[turn]]);
}

TEST(the_strategy_is_its_algorithm) {
    if (strcmp(strategy(), "bucket") == 0) bucket_has_close_classes_and_no_headers();
    else if (strcmp(strategy(), "buddy") == 0) buddy_merges_what_is_freed(), buddy_splits_into_powers_of_two();
    else if (strcmp(strategy(), "slab") == 0) slab_has_a_cache_for_each_size_and_64_objects_in_a_slab();
    else if (strcmp(strategy(), "pool") == 0)
        pool_makes_pools_on_demand_and_fits_within_twice(), pool_reuses_the_last_buffer_freed();
    else skip("not one of the four strategies");
}
