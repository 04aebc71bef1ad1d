/* With memory locked: all that is mapped becomes resident, and madvise can give nothing back. */
#include "harness.h"

static void lock_all(int flags) {
    void *probe = off_heap(256 * MIB);
    if (mlock2(probe, 256 * MIB, MLOCK_ONFAULT) != 0) skip("this user may not lock 256 MiB");
    munmap(probe, 256 * MIB);
    CHECK(mlockall(flags) == 0);
}

static void check_calloc_after_release(void) {
    for (size_t size = 64; size <= 4 * MIB; size *= 16) {
        struct chain chain = chain_up_to(size, 24 * MIB);
        errno = EDOM;
        chain_free(chain);
        CHECK(errno == EDOM);
        malloc_trim(0);
        char *blocks[24];
        for (size_t index = 0; index < COUNT(blocks); index++)
            CHECK(all_bytes_are(blocks[index] = must(calloc(1, MIB)), MIB, 0));
        for (size_t index = 0; index < COUNT(blocks); index++) free(blocks[index]);
    }
    churn(1, 2000, 18);
}

TEST(before_the_first_block) {
    lock_all(MCL_CURRENT | MCL_FUTURE);
    touched(100);
    CHECK_SIZES(resident_bytes(), <, 100 * MIB);
    check_calloc_after_release();
    CHECK_SIZES(peak_resident_bytes(), <, 200 * MIB);
}

TEST(in_a_heap_that_is_in_use) {
    churn(2, 2000, 16);
    lock_all(MCL_CURRENT | MCL_FUTURE);
    CHECK_SIZES(resident_bytes(), <, 100 * MIB);
    check_calloc_after_release();
}

TEST(on_fault) {
    lock_all(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT);
    check_calloc_after_release();
}

/* madvise then gives back the start of a range and fails in its middle. */
TEST(when_one_freed_page_is_locked) {
    char *block = memset(must(malloc(4 * MIB)), 1, 4 * MIB);
    if (mlock(block + 2 * MIB, PAGE) != 0) skip("this user may not lock a page");
    free(block);
    check_calloc_after_release();
}
