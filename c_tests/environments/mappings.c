/* The count of mappings stays far below vm.max_map_count, which is 65530 by default. */
#include "harness.h"

static char *blocks[40000];

/* Every other block is freed, so that the kernel cannot merge the rest. Few pages are touched. */
static void check_with_holes(size_t count, char *(*make)(size_t index)) {
    for (size_t index = 0; index < count; index++) blocks[index] = make(index);
    for (size_t index = 0; index < count; index += 2) free(blocks[index]);
    malloc_trim(0);
    CHECK_SIZES(mapping_count(), <, 2000);
    for (size_t index = 1; index < count; index += 2) free(blocks[index]);
}

static char *medium(size_t index) { return must(malloc(130 * KIB + index % 7 * PAGE)); }
static char *large(size_t index) { return must(malloc(MIB + index % 3 * MIB)); }
static char *aligned(size_t index) { return must(memalign(64 * KIB << index % 3, 100)); }
static char *widely_aligned(size_t index) { return must(memalign(2 * MIB, 100 + index)); }
static char *zeroed_or_not(size_t index) { return must(index % 4 < 2 ? calloc(2, MIB) : malloc(2 * MIB)); }
static char *shrunk(size_t index) { return must(realloc(must(malloc(40 * MIB)), 100 * KIB + index)); }

TEST(with_medium_blocks) { check_with_holes(40000, medium); }
TEST(with_large_blocks) { check_with_holes(6000, large); }
TEST(with_aligned_blocks) { check_with_holes(20000, aligned); }
TEST(with_widely_aligned_blocks) { check_with_holes(6000, widely_aligned); }
TEST(with_zeroed_blocks_among_others) { check_with_holes(6000, zeroed_or_not); }
TEST(with_very_large_blocks_that_shrank) { check_with_holes(6000, shrunk); }
