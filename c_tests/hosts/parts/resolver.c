/* An indirect function whose resolver allocates. The loader calls it before any constructor. */
#include <malloc.h>
#include <stdlib.h>

static char *kept;

static char *get_kept(void) { return kept; }

static char *(*resolve(void))(void) {
    free(malloc(100));
    char *block = calloc(1, 10);
    block[0] = 'k';
    kept = malloc_usable_size(block) >= 10 ? realloc(block, 100000) : NULL;
    return get_kept;
}

static char *indirect(void) __attribute__((ifunc("resolve")));

char *NAME(void) { return indirect(); }
