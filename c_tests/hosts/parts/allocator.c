/* Somebody else's allocator: the few functions that a replacement must have. It stops at a block not its own. */
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

static _Alignas(16) char store[8 << 20];
static atomic_size_t used;
atomic_long foreign_blocks;

void *aligned_alloc(size_t alignment, size_t size) {
    if (size > sizeof store) return NULL;
    size_t room = 16 + alignment + size, start = atomic_fetch_add(&used, room);
    if (start + room > sizeof store) return NULL;
    size_t *block = (size_t *)(((uintptr_t)store + start + 16 + alignment - 1) & -alignment);
    block[-2] = size;
    foreign_blocks++;
    return block;
}

void *malloc(size_t size) { return aligned_alloc(16, size); }
void *calloc(size_t count, size_t size) { return aligned_alloc(16, count * size); }

void free(void *block) {
    if (!block) return;
    if ((uintptr_t)block - (uintptr_t)store >= sizeof store) abort();
    foreign_blocks--;
}

void *realloc(void *old, size_t size) {
    size_t had = old ? ((size_t *)old)[-2] : 0;
    void *block = malloc(size);
    if (block && old) memcpy(block, old, had < size ? had : size), free(old);
    return block;
}
