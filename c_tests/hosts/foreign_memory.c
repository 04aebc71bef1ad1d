/* The heap reads no memory that it has given up, and none that the program has protected. */
#include "harness.h"

/* Maps the pages where a block has been, and fails if further use of the heap brings any of them in. */
static void check_left_alone(char *gone, size_t size) {
    need_real_machine();
    char *start = (char *)(((size_t)gone + PAGE - 1) / PAGE * PAGE);
    size_t pages = size / PAGE - 1;
    CHECK(mmap(start, pages * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == start);
    for (int round = 0; round < 3; round++) must(malloc(size));
    unsigned char *present = off_heap(pages);
    CHECK(mincore(start, pages * PAGE, present) == 0);
    for (size_t page = 0; page < pages; page++) CHECK_THAT(!(present[page] & 1), "page %zu was read", page);
}

TEST(where_realloc_moved_a_block_from) {
    char *block = must(malloc(48 * MIB));
    mmap(block + 48 * MIB, PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    char *old = opaque(block);
    CHECK(must(realloc(block, 400 * MIB)) != old);
    check_left_alone(old, 48 * MIB);
}

static void *free_as_a_thread_with_a_shard(void *block) {
    free(touched(100));
    free(block);
    return NULL;
}

TEST(where_another_thread_freed_a_block) {
    char *block = must(malloc(48 * MIB));
    join_thread(start_thread(free_as_a_thread_with_a_shard, block));
    check_left_alone(block, 48 * MIB);
}

static void measure_protected_blocks(void) {
    for (size_t size = PAGE; size <= 64 * MIB; size *= 2) {
        doing("size %zu", size);
        char *block = must(valloc(size));
        CHECK(mprotect(block, PAGE, PROT_NONE) == 0);
        CHECK_SIZES(malloc_usable_size(block), >=, size);
        CHECK(mprotect(block, PAGE, PROT_READ | PROT_WRITE) == 0);
        free(block);
    }
}

/* A library of coroutines makes the first page of each stack its guard. */
TEST_CHECKED_TOO(usable_size_of_a_block_with_a_guard_page) { measure_protected_blocks(); }

TEST_WITH(the_same_among_sampled_guards, "POLYMALLOC_CHECK=sampled") {
    for (int round = 0; round < 300; round++) measure_protected_blocks();
}
