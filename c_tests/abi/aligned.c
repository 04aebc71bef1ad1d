/* aligned_alloc, memalign, posix_memalign, valloc and pvalloc. */
#include "harness.h"

static void *through_posix_memalign(size_t alignment, size_t size) {
    void *block;
    return posix_memalign(&block, alignment, size) == 0 ? block : NULL;
}

TEST_CHECKED_TOO(every_power_of_two_up_to_a_gibibyte_works) {
    void *(*const calls[])(size_t, size_t) = {aligned_alloc, memalign, through_posix_memalign};
    for (size_t alignment = 8; alignment <= GIB; alignment *= 2) {
        size_t near = alignment < MIB ? alignment : MIB;
        const size_t sizes[] = {0, 1, 48, 3000, near - 1, near, near + 1, 3 * near, 70000};
        char *blocks[COUNT(calls) * COUNT(sizes)];
        for (size_t index = 0; index < COUNT(blocks); index++) {
            size_t size = sizes[index / COUNT(calls)];
            doing("size %zu aligned to %zu", size, alignment);
            blocks[index] = must(calls[index % COUNT(calls)](alignment, size));
            CHECK(is_aligned(blocks[index], alignment));
            CHECK_SIZES(malloc_usable_size(blocks[index]), >=, size);
            stamp(blocks[index], size, index);
        }
        for (size_t index = 0; index < COUNT(blocks); index++) {
            check_stamp(blocks[index], sizes[index / COUNT(calls)], SIZE_MAX, index);
            free(blocks[index]);
        }
    }
}

/* A best-fit strategy must not serve these from a class that an earlier, unaligned request made. */
TEST_CHECKED_TOO(alignment_holds_among_blocks_of_odd_sizes) {
    for (size_t size = 8 * KIB - 16; size >= 16; size -= size / 48 * 16 + 16) touched(size);
    for (size_t alignment = 32; alignment <= 8 * KIB; alignment *= 2)
        for (size_t size = 1; size < 10000; size += 1 + size / 16)
            CHECK(is_aligned(must(memalign(alignment, size)), alignment));
}

TEST(a_large_alignment_costs_no_resident_memory) {
    for (int count = 0; count < 8; count++) *must(memalign(256 * MIB, 100)) = 1;
    CHECK_SIZES(resident_bytes(), <, 32 * MIB);
}

TEST_CHECKED_TOO(posix_memalign_refuses_a_bad_alignment_and_leaves_the_pointer) {
    const size_t bad[] = {0, 1, 2, 4, 12, 24, 100, 4097, SIZE_MAX};
    for (size_t index = 0; index < COUNT(bad); index++) {
        void *block = &block;
        doing("alignment %zu", bad[index]);
        CHECK(posix_memalign(&block, bad[index], 10) == EINVAL && block == &block);
    }
}

TEST_CHECKED_TOO(memalign_rounds_an_alignment_up_as_glibc_does) {
    const size_t rounded[][2] = {{0, 16}, {1, 16}, {3, 16}, {24, 32}, {100, 128}, {4097, 8192}};
    for (size_t index = 0; index < 10 * COUNT(rounded); index++)
        CHECK(is_aligned(must(memalign(rounded[index / 10][0], 10)), rounded[index / 10][1]));
    CHECK(memalign(opaque_size(SIZE_MAX / 2 + 2), 1) == NULL && errno == EINVAL);
}

/* glibc rounded up until 2.37, and has refused since. */
TEST(aligned_alloc_rounds_up_or_refuses_a_bad_alignment) {
    void *block = aligned_alloc(opaque_size(100), 200);
    CHECK(block ? is_aligned(block, 128) : errno == EINVAL);
}

TEST_CHECKED_TOO(valloc_starts_a_page_and_pvalloc_fills_it) {
    CHECK(is_aligned(must(valloc(0)), PAGE) && is_aligned(must(pvalloc(0)), PAGE));
    FOR_EACH_SIZE(size) {
        size_t pages = (size + PAGE - 1) / PAGE * PAGE;
        char *starts = must(valloc(size)), *fills = must(pvalloc(size));
        CHECK(is_aligned(starts, PAGE) && is_aligned(fills, PAGE));
        CHECK_SIZES(malloc_usable_size(fills), >=, pages);
        starts[size - 1] = opaque(fills)[pages - 1] = 1;
        free(starts);
        free(fills);
    }
}
