/* A plugin that trades blocks with its host and with libc, from its constructor on. */
#include <malloc.h>
#include <stdlib.h>
#include <string.h>

void (*volatile release)(void *) = free;
void *first_block;

__attribute__((constructor)) static void start(void) { first_block = malloc(100); }

void *trade(void *block) {
    free(strdup("from libc"));
    release(realloc(block, 2 * malloc_usable_size(block)));
    return posix_memalign(&block, 64, 100) == 0 ? block : NULL;
}
