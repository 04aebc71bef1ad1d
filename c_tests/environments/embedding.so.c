/* A plugin with a heap of its own: it is linked with the archive, whose symbols it keeps to itself. */
#include <stdlib.h>

void use_own_heap(void) { free(malloc(100)); }
