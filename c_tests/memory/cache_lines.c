/* Under `bucket`, threads that pass small blocks to each other do not end up sharing cache lines. */
#include "harness.h"

enum { BLOCKS = 2000, LINE = 64 };

static void *replace_every_other(void *shared) {
    char **blocks = shared;
    for (size_t index = 0; index < BLOCKS; index += 2) {
        free(blocks[index]);
        blocks[index] = touched(16);
    }
    return NULL;
}

TEST(a_thread_is_not_given_the_neighbours_of_anothers_blocks) {
    static char *blocks[BLOCKS];
    for (size_t index = 0; index < BLOCKS; index++) blocks[index] = touched(16);
    join_thread(start_thread(replace_every_other, blocks));
    size_t shared = 0;
    for (size_t theirs = 0; theirs < BLOCKS; theirs += 2)
        for (size_t ours = 1; ours < BLOCKS; ours += 2)
            shared += (uintptr_t)blocks[theirs] / LINE == (uintptr_t)blocks[ours] / LINE;
    /* The other strategies have no homes, and hand a freed block straight back. */
    CHECK((shared == 0) == (strcmp(strategy(), "bucket") == 0));
}
