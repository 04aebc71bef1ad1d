/* A few survivors do not pin their spans: the whole pages between them go back. */
#include "measures.h"

struct survivors {
    char **blocks;
    size_t count, size, every;
};

static struct survivors thin_out(size_t size, size_t every) {
    doing("one in %zu of size %zu", every, size);
    size_t count = 40 * MIB / size;
    char **blocks = off_heap(count * sizeof *blocks);
    for (size_t index = 0; index < count; index++) stamp(blocks[index] = must(malloc(size)), size, index);
    for (size_t index = 0; index < count; index++)
        if (index % every) free(blocks[index]);
    return (struct survivors){blocks, count, size, every};
}

/* The pages in which a survivor lies, and a quarter more. */
static size_t allowance(struct survivors left) {
    size_t pages = 0;
    for (size_t index = 0; index < left.count; index += left.every) {
        size_t start = (size_t)left.blocks[index];
        pages += (start + left.size - 1) / PAGE - start / PAGE + 1;
    }
    return pages * PAGE * 5 / 4 + 2 * MIB;
}

/* The holes must serve again, and without harm to their neighbours. */
static void refill_and_free(struct survivors left) {
    for (size_t index = 0; index < left.count; index++)
        if (index % left.every) stamp(left.blocks[index] = must(malloc(left.size)), left.size, index);
    for (size_t index = 0; index < left.count; index++) {
        check_stamp(left.blocks[index], left.size, left.size, index);
        free(left.blocks[index]);
    }
}

static void check_trim(size_t size, size_t every) {
    size_t before = anonymous_bytes();
    struct survivors left = thin_out(size, every);
    malloc_trim(0);
    CHECK_SIZES(gain(before, anonymous_bytes()), <, allowance(left));
    refill_and_free(left);
}

TEST(among_small_blocks_after_a_trim) { check_trim(208, 211); }
TEST(among_blocks_that_straddle_pages_after_a_trim) { check_trim(2900, 19); }
TEST(among_medium_blocks_after_a_trim) { check_trim(20000, 7); }
TEST(among_large_blocks_after_a_trim) { check_trim(150000, 9); }

TEST(when_the_holes_stay_idle) {
    size_t before = anonymous_bytes();
    struct survivors left = thin_out(720, 61);
    idle_until_below(anonymous_bytes, before + allowance(left) + 4 * MIB);
    refill_and_free(left);
}

/* Each size is wanted for a while and then never again, and its last blocks die at random. */
TEST(a_cache_whose_values_grow_stays_within_twice_its_live_bytes) {
    static struct {
        char *block;
        size_t size;
    } entries[400000];
    size_t count = 0, live = 0, capacity = 40 * MIB;
    memset(entries, 0, sizeof entries);
    size_t before = anonymous_bytes();
    uint64_t random = 5;
    for (size_t typical = 200; typical < 6000; typical += typical / 4) {
        for (size_t added = 0, size; added < capacity; added += size, live += size, count++) {
            while (live > capacity) {
                size_t victim = next_random(&random) % count;
                free(entries[victim].block);
                live -= entries[victim].size;
                entries[victim] = entries[--count];
            }
            size = typical * 3 / 4 + next_random(&random) % (typical / 2);
            entries[count].block = touched(entries[count].size = size);
        }
    }
    /* Buddy rounds such sizes up by a third on average. */
    idle_until_below(anonymous_bytes, before + 2 * (is_strategy("buddy") ? live * 4 / 3 : live));
}
