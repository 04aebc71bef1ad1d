/* A pointer into a live block, aligned or not. */
#include "misuse.h"

/* Adds 32 bytes, so that even the smallest block has an inside. */
static char *inside(size_t size, size_t offset) { return blame(must(malloc(size + 32)) + offset, size); }

FAULT(near_the_start, "free", "interior pointer") { free(inside(size, 16)); }
FAULT(near_the_end, "free", "interior pointer") { free(inside(size, (size + 31) / 16 * 16)); }
FAULT(in_realloc, "realloc", "interior pointer") { opaque(realloc(inside(size, 16), size)); }

/* The likeliest place to be mistaken for the start of a smaller block, or of a page. */
FAULT(at_a_power_of_two, "free", "interior pointer") {
    size_t offset = 16;
    while (2 * offset < size) offset *= 2;
    free(inside(size, offset));
}

FAULT(where_smaller_blocks_once_were, "free", "interior pointer") {
    chain_free(chain_up_to(16, MIB));
    malloc_trim(0);
    free(inside(size, 16));
}

FAULT(misaligned_by_one, "free", "misaligned pointer") { free(inside(size, 1)); }
FAULT(misaligned_by_eight, "free", "misaligned pointer") { free(inside(size, 8)); }
FAULT(misaligned_in_realloc, "realloc", "misaligned pointer") { opaque(realloc(inside(size, 4), size)); }
