/* A write of one byte outside the requested size, under POLYMALLOC_CHECK=full. */
#include "misuse.h"

static char *overrun(void *block, size_t size) {
    opaque(must(block))[size] = '\0';
    return blame(block, size);
}

static char *underrun(void *block, size_t size) {
    opaque(must(block))[-1] ^= 1;
    return blame(block, size);
}

FULL_FAULT(past_the_end, "free", "write past the end") { free(overrun(malloc(size), size)); }
FULL_FAULT(past_an_odd_size, "free", "write past the end") { free(overrun(malloc(size - 3), size - 3)); }
FULL_FAULT(past_a_zeroed_block, "free", "write past the end") { free(overrun(calloc(1, size), size)); }
FULL_FAULT(past_an_aligned_block, "free", "write past the end") { free(overrun(memalign(256, size), size)); }

FULL_FAULT(past_a_block_that_shrank, "free", "write past the end") {
    free(overrun(realloc(malloc(size + 5), size), size));
}

FULL_FAULT(past_a_block_that_grew, "free", "write past the end") {
    free(overrun(realloc(malloc(size - 5), size), size));
}

FULL_FAULT(past_the_end_found_by_realloc, "realloc", "write past the end") {
    opaque(realloc(overrun(malloc(size), size), size + 1));
}

FULL_FAULT(past_a_block_that_is_never_freed, ANY_CALL, "write past the end") { overrun(malloc(size), size); }

FULL_FAULT(before_the_start, "free", "write before the start") { free(underrun(malloc(size), size)); }
FULL_FAULT(before_an_aligned_block, "free", "write before the start") {
    free(underrun(memalign(PAGE, size), size));
}

FULL_FAULT(before_the_start_found_by_realloc, "realloc", "write before the start") {
    opaque(realloc(underrun(malloc(size), size), size + 1));
}
