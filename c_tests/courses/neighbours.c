/* A harness that links both polymalloc and foreign.c (with TAG 1). Each side gets its own functions. */
#include <polymalloc/buddy_slab.h>
#include <polymalloc/pools.h>
#include <string.h>

#include "expect.h"

long every_name(long), tail_call(long), through_pointer(long);

static __attribute__((noinline)) void *own_tail_call(int size) { return xmalloc(size); }

int main(void) {
    static char memory[4096];
    /* The second round finds the slots rebound. */
    for (int round = 0; round < 2; round++) {
        EXPECT(tail_call(100) == 102);
        EXPECT(own_tail_call(-1) == (void *)SYSERR);
        EXPECT(through_pointer(100) == 102);
        EXPECT(xmalloc(0) == (void *)SYSERR);
        EXPECT(every_name(100) == 14 * 101);
        my_setup(MALLOC_BUDDY, sizeof memory, memory);
        EXPECT(my_malloc(1) == memory + HEADER_SIZE);
    }
    return 0;
}
