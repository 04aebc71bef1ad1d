/* malloc, free and malloc_usable_size. */
#include "harness.h"

TEST_CHECKED_TOO(every_size_is_aligned_and_all_usable) {
    for (size_t size = 1; size < 70 * MIB; size += size < 5000 ? 1 : size / 7) {
        doing("size %zu", size);
        char *blocks[3];
        for (size_t index = 0; index < COUNT(blocks); index++) {
            blocks[index] = must(malloc(size));
            CHECK_SIZES(malloc_usable_size(blocks[index]), >=, size);
            stamp(blocks[index], malloc_usable_size(blocks[index]), index);
        }
        for (size_t index = 0; index < COUNT(blocks); index++) {
            check_stamp(blocks[index], malloc_usable_size(blocks[index]), SIZE_MAX, index);
            free(blocks[index]);
        }
    }
}

TEST_CHECKED_TOO(neighbours_do_not_overlap_around_powers_of_two) {
    for (size_t power = 16; power <= MIB; power *= 2) {
        char *blocks[30];
        for (size_t index = 0; index < COUNT(blocks); index++) {
            blocks[index] = must(malloc(power - 1 + index % 3));
            memset(blocks[index], index, malloc_usable_size(blocks[index]));
        }
        for (size_t index = 0; index < COUNT(blocks); index++) {
            CHECK(all_bytes_are(blocks[index], malloc_usable_size(blocks[index]), index));
            free(blocks[index]);
        }
    }
}

TEST_CHECKED_TOO(zero_bytes_is_a_unique_pointer) {
    char *blocks[900];
    for (size_t index = 0; index < COUNT(blocks); index++) {
        blocks[index] = must(index % 3 == 0 ? malloc(0) : index % 3 == 1 ? calloc(0, 7) : realloc(NULL, 0));
        for (size_t other = 0; other < index; other++) CHECK(blocks[other] != blocks[index]);
    }
    for (size_t index = 0; index < COUNT(blocks); index++) free(blocks[index]);
}

TEST_CHECKED_TOO(null_is_no_block) {
    free(opaque(NULL));
    CHECK(malloc_usable_size(NULL) == 0);
}

TEST_CHECKED_TOO(free_keeps_errno) {
    FOR_EACH_SIZE(size) {
        struct chain chain = chain_up_to(size, size < KIB ? 4 * MIB : 80 * MIB);
        errno = EDOM;
        chain_free(chain);
        CHECK(errno == EDOM);
    }
}

/* Whatever the heap writes into a freed block to recognise it, a live block may hold the same bytes. */
TEST(a_live_block_may_hold_a_copy_of_a_freed_one) {
    for (size_t size = 16; size <= 32 * KIB; size *= 2) {
        char *freed = must(malloc(size)), *live = must(malloc(size)), *keeps_the_page = must(malloc(size));
        free(opaque(freed));
        memcpy(live, freed, size);
        CHECK_SIZES(malloc_usable_size(live), >=, size);
        free(live);
        free(keeps_the_page);
    }
}

TEST_CHECKED_TOO(a_block_may_be_freed_unwritten) {
    FOR_EACH_SIZE(size) {
        for (int round = 0; round < 10; round++) free(must(malloc(size)));
    }
}

TEST(a_block_may_exceed_four_gibibytes) {
    size_t size = 4 * GIB + 4097;
    void *probe = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (probe == MAP_FAILED) skip("the kernel refuses 4 GiB");
    munmap(probe, size);
    char *block = must(malloc(size));
    CHECK_SIZES(malloc_usable_size(block), >=, size);
    block[0] = block[size - 1] = 1;
    free(block);
}

TEST_CHECKED_TOO(libc_allocates_from_the_same_heap) {
    char *text = NULL, *copy = must(strdup("text")), *path = must(realpath("/", NULL));
    size_t length;
    FILE *stream = open_memstream(&text, &length);
    for (int line = 0; line < 100000; line++) fputs(copy, stream);
    CHECK(fclose(stream) == 0 && length == 400000);
    CHECK_SIZES(malloc_usable_size(text), >, length);
    free(must(realloc(text, 10)));
    free(copy);
    free(path);
}
