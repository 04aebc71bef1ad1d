/* Several threads share each course allocator, and no block is handed out twice. */
#include <polymalloc/bitmap_buddy.h>
#include <polymalloc/buckets.h>
#include <polymalloc/buddy_slab.h>
#include <polymalloc/first_fit.h>
#include <polymalloc/pools.h>
#include <pthread.h>
#include <string.h>

#include "expect.h"

enum { THREADS = 4, STEPS = 30000, HELD = 6, MAX_SIZE = 48 };
enum allocator { BUDDY, SLAB, POOLS, BITMAP, FIRST_FIT, BUCKETS, ALLOCATORS };

static enum allocator current;
static BuddyAllocator tree;

static char *take(int size) {
    switch (current) {
    case POOLS: return xmalloc(size);
    case BITMAP: return BuddyAllocator_malloc(&tree, size);
    case FIRST_FIT: return malloc(size);
    case BUCKETS: return mymalloc(size);
    default: return my_malloc(size);
    }
}

static void give(char *block) {
    switch (current) {
    case POOLS: xfree(block); break;
    case BITMAP: BuddyAllocator_free(&tree, block); break;
    case FIRST_FIT: free(block); break;
    case BUCKETS: myfree(block); break;
    default: my_free(block);
    }
}

static void *churn(void *number) {
    unsigned seed = (unsigned)(uintptr_t)number;
    char *blocks[HELD] = {0}, copies[HELD][MAX_SIZE];
    int sizes[HELD] = {0};
    for (int step = 0; step < STEPS + HELD; step++) {
        int i = step % HELD;
        EXPECT(!blocks[i] || memcmp(blocks[i], copies[i], sizes[i]) == 0);
        give(blocks[i]);
        if (step >= STEPS) continue;
        sizes[i] = 1 + rand_r(&seed) % MAX_SIZE;
        blocks[i] = take(sizes[i]);
        EXPECT(blocks[i] && blocks[i] != (void *)SYSERR);
        memcpy(blocks[i], memset(copies[i], rand_r(&seed), sizes[i]), sizes[i]);
    }
    return NULL;
}

int main(void) {
    static char memory[32 << 8], bitmap[128];
    EXPECT(BuddyAllocator_init(&tree, 8, bitmap, sizeof bitmap, memory, 32) == 0);
    for (current = BUDDY; current < ALLOCATORS; current++) {
        pthread_t threads[THREADS];
        my_setup(current == SLAB ? MALLOC_SLAB : MALLOC_BUDDY, MEMORY_SIZE, NULL);
        for (uintptr_t i = 0; i < THREADS; i++) EXPECT(pthread_create(&threads[i], NULL, churn, (void *)i) == 0);
        for (int i = 0; i < THREADS; i++) pthread_join(threads[i], NULL);
    }
    EXPECT(BuddyAllocator_malloc(&tree, sizeof memory - 8) && malloc(FIRST_FIT_BLOCK_SIZE - 2));
    return 0;
}
