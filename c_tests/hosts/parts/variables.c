/* A library whose variables have course names. Its constructor uses them too. */
#include <stdlib.h>

void *(*my_malloc)(size_t) = malloc;
char xfree = 'x';
const long myfree[3] = {TAG, 2 * TAG, 3 * TAG};
const long *volatile last_of_myfree = &myfree[2];
int mymalloc = TAG;

long xmalloc(long value) { return value + TAG; }

static long at_start;
__attribute__((constructor)) static void start(void) { at_start = xmalloc(0); }

/* TAG, if every name is this library's own. */
long answer(void) {
    free(my_malloc(10));
    return xfree == 'x' && *last_of_myfree == 3 * at_start && mymalloc++ >= TAG ? at_start : -1;
}

long tail_call(long value) { return xmalloc(value); }
void *own_xmalloc(void) { return xmalloc; }
