/* A program with an xmalloc of its own can still link the static library for malloc. */
#include <polymalloc/buckets.h>

#include "expect.h"

__attribute__((noinline)) const char *xmalloc(void) { return "own"; }

int main(void) {
    EXPECT(xmalloc()[0] == 'o' && (uintptr_t)mymalloc(4080) % 4096 == 16);
    return 0;
}
