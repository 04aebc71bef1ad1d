/* malloc_trim gives back what is free, says whether it did, and keeps what is live. */
#include "harness.h"

TEST(answers_whether_memory_went_back) {
    struct chain chain = chain_up_to(1024, 512 * KIB);
    char *stays = touched(1024);
    chain_free(chain);
    CHECK(malloc_trim(0) == 1);
    CHECK(malloc_trim(0) == 0);
    free(stays);
}

TEST(gives_back_the_gaps_between_live_blocks) {
    static char *blocks[200000];
    for (size_t index = 0; index < COUNT(blocks); index++)
        stamp(blocks[index] = must(malloc(KIB)), KIB, index);
    for (size_t index = 0; index < COUNT(blocks); index++)
        if (index % 4096) free(blocks[index]);
    malloc_trim(0);
    CHECK_SIZES(resident_bytes(), <, 16 * MB);
    for (size_t index = 0; index < COUNT(blocks); index += 4096) check_stamp(blocks[index], KIB, KIB, index);
}
