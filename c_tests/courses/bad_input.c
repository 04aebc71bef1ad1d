/* Bad sizes, set-ups and pointers get the failure value or one line, and leave each heap as it was.
 * This file is also built as C++, to show that the headers work there. */
#include <limits.h>
#include <polymalloc/bitmap_buddy.h>
#include <polymalloc/buckets.h>
#include <polymalloc/buddy_slab.h>
#include <polymalloc/first_fit.h>
#include <polymalloc/pools.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "expect.h"

static FILE *messages;
static char outside[64];

/* What has gone to stderr since the last call. */
static const char *heard(void) {
    static char text[4096];
    static off_t seen;
    ssize_t length = pread(fileno(messages), text, sizeof text - 1, seen);
    EXPECT(length >= 0);
    seen += length;
    text[length] = '\0';
    return text;
}

static bool is_one_line_with(const char *text, const char *words) {
    const char *end = strchr(text, '\n');
    if (end && !end[1] && strstr(text, words)) return true;
    printf("heard: %s\n", text);
    return false;
}

#define SAYS(call, words) (EXPECT(!*heard()), call, EXPECT(is_one_line_with(heard(), words)))

static void before_setup_the_process_heap_serves(void) {
    EXPECT(!my_malloc(0) && !my_malloc(-1));
    char *block = (char *)my_malloc(2 * MEMORY_SIZE);
    EXPECT(block && malloc_usable_size(block) >= 2 * MEMORY_SIZE);
    my_free(block);
    my_free(NULL);
}

static void buddy_and_slab(enum malloc_type type, int first, int second) {
    static char storage[1 + 65536];
    char *memory = storage + 1;
    my_setup(type, 65536, memory);
    char *block = (char *)my_malloc(100);
    EXPECT(block == memory + first);
    EXPECT(!my_malloc(0) && !my_malloc(-1) && !my_malloc(INT_MIN) && !my_malloc(INT_MAX) && !my_malloc(65529));
#ifndef __cplusplus
    SAYS(my_setup(2, 65536, memory), "the type must be");
#endif
    SAYS(my_setup(type, 511, memory), "at least 512 bytes");
    SAYS(my_setup(type, -65536, NULL), "at least 512 bytes");
    SAYS(my_free(outside), "not from this heap");
    SAYS(my_free(block + 1), "not the start of an allocation");
    EXPECT(my_malloc(100) == memory + second);
    my_free(block);
    SAYS(my_free(block), "double free");
    EXPECT(my_malloc(100) == block);

    my_setup(type, INT_MAX, NULL);
    block = (char *)my_malloc(1 << 23);
    EXPECT(block && (uintptr_t)block % 4096 == (uintptr_t)first);
    block[(1 << 23) - 1] = 1;
}

static void pools(void) {
    char *buffer = (char *)xmalloc(20), *before = xheap_snapshot();
    EXPECT(xmalloc(0) == (void *)SYSERR && xmalloc(-1) == (void *)SYSERR && xmalloc(BP_MAXB + 1) == (void *)SYSERR);
    xfree(NULL);
    SAYS(xfree((void *)SYSERR), "not from this heap");
    SAYS(xfree(buffer + 16), "not the start of an allocation");
    char *second = (char *)xmalloc(20);
    xfree(second);
    SAYS(xfree(second), "double free");
    char *after = xheap_snapshot();
    EXPECT(strcmp(before, after) == 0);
    xmalloc_init();
    SAYS(xfree(buffer), "not from this heap");
    char *empty = xheap_snapshot();
    EXPECT(strcmp(empty, "") == 0);
    (free)(before), (free)(after), (free)(empty);
}

static void bitmap_buddy(void) {
    static BuddyAllocator a;
    static char memory[1024], bitmap[16], before[16];
    int size = BuddyAllocator_calcSize(4);
    EXPECT(sizeof a <= 256 && size <= 8 && BuddyAllocator_calcSize(-1) == -1 && BuddyAllocator_calcSize(64) == -1);
    EXPECT(!BuddyAllocator_malloc(&a, 1) && !BuddyAllocator_malloc(NULL, 1));
    SAYS(BuddyAllocator_free(&a, memory + 8), "not from this heap");
    EXPECT(BuddyAllocator_init(&a, 4, bitmap, size, memory, 64) == 0);
    char *block = (char *)BuddyAllocator_malloc(&a, 100), *second = (char *)BuddyAllocator_malloc(&a, 1);
    BuddyAllocator_free(&a, second);
    memcpy(before, bitmap, sizeof bitmap);

    EXPECT(BuddyAllocator_init(NULL, 4, bitmap, size, memory, 64) == -1);
    EXPECT(BuddyAllocator_init(&a, -1, bitmap, size, memory, 64) == -1);
    EXPECT(BuddyAllocator_init(&a, 40, bitmap, INT_MAX, memory, 64) == -1);
    EXPECT(BuddyAllocator_init(&a, 4, NULL, size, memory, 64) == -1);
    EXPECT(BuddyAllocator_init(&a, 4, bitmap, size - 1, memory, 64) == -1);
    EXPECT(BuddyAllocator_init(&a, 4, bitmap, size, NULL, 64) == -1);
    EXPECT(BuddyAllocator_init(&a, 4, bitmap, size, memory, 0) == -1);
    EXPECT(BuddyAllocator_init(&a, 4, bitmap, size, memory, 1 << 27) == -1);
    EXPECT(!BuddyAllocator_malloc(&a, 0) && !BuddyAllocator_malloc(&a, -9) && !BuddyAllocator_malloc(&a, INT_MAX));
    SAYS(BuddyAllocator_free(&a, outside), "not from this heap");
    SAYS(BuddyAllocator_free(&a, block + 64), "not the start of an allocation");
    SAYS(BuddyAllocator_free(&a, second), "double free");
    EXPECT(memcmp(before, bitmap, sizeof bitmap) == 0 && BuddyAllocator_malloc(&a, 1) == second);
}

static void first_fit(void) {
    char *first = (char *)malloc(10), *second = (char *)malloc(10), place[sizeof __FILE__ + 32], long_path[2000];
    sprintf(place, "%s:%d: malloc(4998): no room", __FILE__, __LINE__ + 1);
    SAYS(EXPECT(!malloc(4998)), place);
    SAYS(EXPECT(!malloc(SIZE_MAX)), "no room");
    SAYS(EXPECT(!malloc(0)), "the size must be from 1 to 4998");
    SAYS(free(outside), "outside the 5000-byte block");
    SAYS(free(second + 2), "malloc did not return this pointer");
    SAYS(first_fit_free(outside, NULL, 7), "?:7: free");
    memset(long_path, 'd', sizeof long_path);
    strcpy(long_path + sizeof long_path - 5, "/a.c");
    SAYS(first_fit_free(outside, long_path, 7), "outside the 5000-byte block");
    free(NULL);
    free(first);
    free(second);
    SAYS(free(second), "double free");
    EXPECT(malloc(4998) == first);
}

static void buckets(void) {
    EXPECT(!mymalloc(0) && !mymalloc(SIZE_MAX) && !mymalloc(SIZE_MAX - 4096) && !mymalloc((size_t)1 << 60));
    char *first = (char *)mymalloc(16), *second = (char *)mymalloc(16), *large = (char *)mymalloc(10000);
    myfree(NULL);
    SAYS(myfree(outside), "not from this heap");
    SAYS(myfree(first - 16), "not the start of an allocation");
    SAYS(myfree(large + 16), "not the start of an allocation");
    myfree(second);
    SAYS(myfree(second), "double free");
    EXPECT(mymalloc(16) == second);
    myfree(large);
    unsigned char resident;
    EXPECT(mincore(large - 16, 1, &resident) == -1);
    SAYS(myfree(large), "double free");
}

int main(void) {
    EXPECT((messages = tmpfile()) && dup2(fileno(messages), STDERR_FILENO) >= 0);
    before_setup_the_process_heap_serves();
    buddy_and_slab(MALLOC_BUDDY, 8, 520);
    buddy_and_slab(MALLOC_SLAB, 16, 124);
    pools();
    bitmap_buddy();
    first_fit();
    buckets();
    EXPECT(!*heard());
    return 0;
}
