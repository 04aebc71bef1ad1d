/* Address spaces that are not as the heap first expects. */
#include "harness.h"

#include <sys/auxv.h>

static void *use_heap(void *seed) { return churn((size_t)seed, 3000, 22), NULL; }

static char *map_exactly(size_t address, size_t size, int protection) {
    char *mapped = mmap((void *)address, size, protection, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (mapped != (char *)address) skip("these addresses are not to be had");
    return mapped;
}

#ifdef __x86_64__
/* ThreadSanitizer does this. */
TEST_CHECKED_TOO(the_heap_finds_room_when_its_range_is_reserved) {
    map_exactly(1ul << 44, 2ul << 44, PROT_NONE);
    run_threads(4, use_heap);
}
#else
/* The heap tells the width of an address from where the kernel left its random bytes. QEMU's are at 39 bits. */
static char *moved_bytes;
unsigned long __getauxval(unsigned long key);
unsigned long getauxval(unsigned long key) {
    return key == AT_RANDOM && moved_bytes ? (unsigned long)moved_bytes : __getauxval(key);
}

static void use_heap_within(int bits) {
    size_t end = 1ul << bits;
    moved_bytes = map_exactly(end - end / 8, PAGE, PROT_READ);
    size_t block = (size_t)must(malloc(1));
    if (strcmp(strategy(), "system") != 0) CHECK(end / 16 <= block && block < end / 4);
    run_threads(4, use_heap);
}

TEST(the_heap_fits_39_bits) { use_heap_within(39); }
TEST(the_heap_fits_42_bits) { use_heap_within(42); }
TEST(the_heap_fits_47_bits) { use_heap_within(47); }
#endif
