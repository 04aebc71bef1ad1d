/* A write to a freed block, which POLYMALLOC_CHECK=full finds by the time of its reuse, or of the exit. */
#include "misuse.h"

/* The message names the byte that was written. */
static void scribble(char *byte) { *blame(byte, 0) = 'x'; }

FULL_FAULT(to_the_first_byte, ANY_CALL, "write after free") { scribble(freed_block(size)); }
FULL_FAULT(to_the_middle, ANY_CALL, "write after free") { scribble(freed_block(size) + size / 2); }
FULL_FAULT(to_the_last_byte, ANY_CALL, "write after free") { scribble(freed_block(size) + size - 1); }

/* Ends with _exit, so only a check before the reuse can find it. */
FULL_FAULT(before_reuse, ANY_CALL, "write after free") {
    char *block = freed_block(size);
    scribble(block + size / 2);
    for (size_t turned_over = 0; turned_over < GIB; turned_over += size + 256) {
        char *next = must(malloc(size));
        if (next == block) _exit(0);
        free(next);
    }
    exit(0);
}

FULL_FAULT(followed_by_a_trim, ANY_CALL, "write after free") {
    scribble(freed_block(size) + size / 2);
    malloc_trim(0);
}

static void *write_after_free(void *size) { return scribble(freed_block((size_t)size)), NULL; }

FULL_FAULT(in_a_thread_that_has_ended, ANY_CALL, "write after free") {
    join_thread(start_thread(write_after_free, (void *)size));
}

static void write_long_after(size_t size) {
    char *block = freed_block(size);
    for (int round = 0; round < 200; round++) free(must(malloc(20000 + 100 * round)));
    scribble(block + size / 2);
}

/* By default the write goes unseen, and does the heap no harm: it keeps nothing in a free block. */
TEST(does_no_harm_to_later_blocks) {
    static char *blocks[3000];
    for (size_t size = 16; size <= 4 * KIB; size *= 4) {
        for (size_t index = 0; index < COUNT(blocks); index++) blocks[index] = must(malloc(size));
        for (size_t index = 0; index < COUNT(blocks); index += 2) free(opaque(blocks[index]));
        for (size_t index = 0; index < COUNT(blocks); index += 2) memset(opaque(blocks[index]), 0xff, size);
        for (size_t index = 0; index < COUNT(blocks); index++)
            stamp(blocks[index] = index % 2 ? blocks[index] : must(malloc(size)), size, index);
        for (size_t index = 0; index < COUNT(blocks); index++) check_stamp(blocks[index], size, size, index);
    }
}

TEST_WITH(after_other_frees, "POLYMALLOC_CHECK=full") {
    for (size_t size = 16; size <= 4 * KIB; size *= 4)
        try_fault(write_long_after, size, ANY_CALL, "write after free");
    CHECK(unstopped == 0);
}
