/* A host that has reserved the addresses where the heap likes to lie, as ThreadSanitizer does. */
#include "harness.h"

static void *use_heap(void *seed) { return churn((size_t)seed, 3000, 22), NULL; }

TEST_CHECKED_TOO(the_heap_finds_room_elsewhere) {
    char *first = (char *)(1ul << 44), *end = (char *)(3ul << 44);
    CHECK(mmap(first, end - first, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == first);
    run_threads(4, use_heap);
}
