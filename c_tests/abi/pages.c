/* Giving memory back in the kernel's pages, whatever their size. It reads no total, so an emulator can run it. */
#include "harness.h"

static bool is_resident(const char *address) {
    unsigned char flags[16] = {0}; /* an emulator answers for each of its host's pages */
    return mincore((void *)((size_t)address / PAGE * PAGE), PAGE, flags) == 0 && flags[0] & 1;
}

static void trim_between_survivors(size_t size, size_t count, size_t spacing) {
    doing("size %zu", size);
    char **blocks = off_heap(count * sizeof *blocks);
    for (size_t index = 0; index < count; index++) blocks[index] = memset(must(malloc(size)), 1, size);
    for (size_t index = 0; index < count; index++)
        if (index % spacing) free(blocks[index]);
    malloc_trim(0);
    size_t resident = 0;
    for (size_t index = 0; index < count; index++) resident += index % spacing && is_resident(blocks[index] + size / 2);
    CHECK_SIZES(resident, <, count / 2);
    for (size_t index = 0; index < count; index++) {
        if (index % spacing) blocks[index] = must(calloc(1, size));
        CHECK(all_bytes_are(blocks[index], size, index % spacing == 0));
    }
    for (size_t index = 0; index < count; index++) free(blocks[index]);
}

TEST(trimming_spares_the_neighbours_and_leaves_zeros) {
    trim_between_survivors(1000, 8000, 701);
    trim_between_survivors(20000, 500, 37);
    trim_between_survivors(80 * KIB, 120, 11);
}
