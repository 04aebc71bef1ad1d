/* Asking the heap about a block that has been freed. */
#include "misuse.h"

FAULT(realloc_to_grow, "realloc", "use after free") { opaque(realloc(freed_block(size), 3 * size)); }
FAULT(realloc_to_the_same_size, "realloc", "use after free") { opaque(realloc(freed_block(size), size)); }
FAULT(realloc_to_shrink, "realloc", "use after free") { opaque(realloc(freed_block(size), 1)); }
FAULT(realloc_to_zero, "realloc|free", "use after free|double free") {
    opaque(realloc(freed_block(size), 0));
}
FAULT(usable_size, "malloc_usable_size", "use after free") {
    opaque_size(malloc_usable_size(freed_block(size)));
}
