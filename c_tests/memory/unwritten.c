/* The room that realloc adds, and the gap that an alignment leaves, stay out of memory. */
#include "measures.h"

static void check_columns(size_t count, size_t length) {
    static char *columns[400];
    size_t before = resident_bytes();
    for (size_t at = 0; at < length; at += 4 * KIB) {
        for (size_t index = 0; index < count; index++) {
            if ((at & (at - 1)) == 0) columns[index] = must(realloc(columns[index], at ? 2 * at : 4 * KIB));
            memset(columns[index] + at, 1, 4 * KIB);
        }
    }
    CHECK_SIZES(peak_resident_bytes() - before, <, count * length * 4 / 3);
}

TEST(in_many_short_columns) { check_columns(400, 300 * KIB); }
TEST(in_columns_just_past_a_doubling) { check_columns(100, 1100 * KIB); }
TEST(in_a_few_long_columns) { check_columns(24, 4500 * KIB); }

TEST(after_blocks_just_past_their_alignment) {
    size_t before = anonymous_bytes(), written = 0;
    for (size_t alignment = 256 * KIB; alignment <= 2 * MIB; alignment *= 2)
        for (size_t held = 0, size = alignment + 8 * KIB; held < 32 * MIB; held += size, written += size)
            memset(must(memalign(alignment, size)), 1, size);
    CHECK_SIZES(gain(before, anonymous_bytes()), <, written * 9 / 8);
}

/* A copy would write every page of the part that stays. */
TEST(in_a_buffer_that_swings_and_is_not_copied) {
    char *buffer = must(malloc(48 * MIB));
    buffer[0] = buffer[5 * MIB / 2] = 7;
    size_t before = resident_bytes();
    for (int swing = 0; swing < 20; swing++) {
        char *shrunk = must(realloc(buffer, 3 * MIB));
        CHECK(shrunk == buffer);
        buffer = must(realloc(shrunk, 40 * MIB));
    }
    CHECK(buffer[0] == 7 && buffer[5 * MIB / 2] == 7);
    CHECK_SIZES(gain(before, resident_bytes()), <, MIB);
}
