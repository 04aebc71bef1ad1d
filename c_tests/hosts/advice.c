/* Advice to the kernel: the program's must end with its block, and ours may be ignored. */
#include "filter.h"

#ifndef MADV_WIPEONFORK
#define MADV_WIPEONFORK 18
#endif

static char *blocks[8];

static void read_blocks(size_t size) {
    for (size_t index = 0; index < COUNT(blocks); index++) check_stamp(blocks[index], size, size, index);
    free(touched(size));
}

static void reuse_after(int advice, size_t size, bool by_shrinking) {
    char *advised = must(aligned_alloc(64 * KIB, size));
    CHECK(madvise(advised, size, advice) == 0);
    if (by_shrinking) advised = must(realloc(advised, size / 2));
    if (!by_shrinking) free(advised);
    for (size_t index = 0; index < COUNT(blocks); index++) stamp(blocks[index] = must(malloc(size / 4)), size / 4, index);
    check_clean(in_child(read_blocks, size / 4));
    for (size_t index = 0; index < COUNT(blocks); index++) free(blocks[index]);
    if (by_shrinking) free(advised);
}

TEST(advice_about_fork_ends_with_a_large_block) {
    if (strcmp(strategy(), "system") == 0) mallopt(M_MMAP_THRESHOLD, 128 * KIB);
    for (size_t size = MIB; size <= 16 * MIB; size *= 4) {
        reuse_after(MADV_DONTFORK, size, false);
        reuse_after(MADV_WIPEONFORK, size, false);
        reuse_after(MADV_DONTFORK, size, true);
    }
}

/* A block need not start a page, so one page may lie half in what it keeps and half in what it gives up. */
TEST(advice_about_fork_ends_with_a_block_that_has_shrunk) {
    if (strcmp(strategy(), "system") == 0) mallopt(M_MMAP_THRESHOLD, 128 * KIB);
    for (int round = 0; round < 4; round++) {
        must(malloc(80 * KIB));
        char *advised = must(malloc(MIB));
        CHECK(madvise((void *)(((size_t)advised + PAGE - 1) / PAGE * PAGE), MIB - PAGE, MADV_DONTFORK) == 0);
        free(must(realloc(advised, MIB / 2)));
        for (size_t index = 0; index < COUNT(blocks); index++) stamp(blocks[index] = must(malloc(MIB / 4)), MIB / 4, index);
        check_clean(in_child(read_blocks, MIB / 4));
        for (size_t index = 0; index < COUNT(blocks); index++) free(blocks[index]);
    }
}

TEST(bad_advice_fails_as_ever) {
    CHECK(madvise(opaque((void *)1), PAGE, MADV_DONTFORK) == -1 && errno == EINVAL);
}

/* As under older versions of qemu-user. */
TEST(calloc_is_zero_where_advice_is_accepted_and_ignored) {
    filter_calls((int[]){SYS_madvise}, 1, SECCOMP_RET_ERRNO, SECCOMP_RET_ALLOW);
    for (int round = 0; round < 3; round++) {
        FOR_EACH_SIZE(size) {
            char *pin = must(malloc(size));
            free(memset(must(malloc(size)), 1, size));
            malloc_trim(0);
            char *block = must(calloc(1, size));
            CHECK(all_bytes_are(block, size, 0));
            free(memset(block, 1, size));
            free(pin);
        }
    }
}
