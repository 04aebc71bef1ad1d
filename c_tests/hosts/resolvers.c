/* malloc from the resolver of an indirect function, in the program and in a library that is relocated before us. */
#include "harness.h"

#define NAME kept_by_program
#include "parts/resolver.c"

char *kept_by_library(void);

TEST_CHECKED_TOO(their_blocks_are_like_any_other) {
    char *blocks[] = {kept_by_program(), kept_by_library()};
    for (size_t index = 0; index < COUNT(blocks); index++) {
        CHECK(must(blocks[index])[0] == 'k' && blocks[index][9] == 0);
        char *shorter = must(realloc(blocks[index], 50));
        CHECK(shorter[0] == 'k');
        free(shorter);
    }
}
