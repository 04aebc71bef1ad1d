/* Under POLYMALLOC_CHECK=full a freed block waits, within a bounded number of bytes, before it is used again. */
#include "misuse.h"

static char *freed_before_others_of_its_size(size_t size) {
    char *block = freed_block(size);
    for (size_t count = 0; count < (size < MIB ? 50 : 1); count++) must(malloc(size));
    return block;
}

FULL_FAULT(a_double_free_after_the_next_malloc, "free", "double free") {
    free(freed_before_others_of_its_size(size));
}

FULL_FAULT(a_write_after_the_next_malloc, "exit", "write after free") {
    *blame(freed_before_others_of_its_size(size) + 3, 0) = 'x';
}

/* Frees a block, and returns how many bytes are freed after it before its address is handed out again. */
static size_t wait_of_a_block(size_t size, size_t most) {
    char *block = must(malloc(size));
    free(opaque(block));
    size_t freed = 0;
    for (char *next; freed < most && (next = must(malloc(size))) != block; freed += size) free(next);
    return freed;
}

TEST_WITH(a_block_waits_for_tens_of_megabytes, "POLYMALLOC_CHECK=full") {
    CHECK_SIZES(wait_of_a_block(1000, 24 * MIB), >=, 24 * MIB);
    CHECK_SIZES(wait_of_a_block(100 * KIB, 24 * MIB), >=, 24 * MIB);
}

static void check_turnover(size_t bytes, size_t most_resident) {
    size_t before = resident_bytes();
    for (size_t freed = 0; freed < bytes; freed += 3000) free(touched(3000));
    CHECK_SIZES(peak_resident_bytes(), <, before + most_resident);
}

TEST_WITH(it_holds_64_mib, "POLYMALLOC_CHECK=full") { check_turnover(256 * MIB, 80 * MIB); }

TEST_WITH(it_holds_less_under_a_limit, "POLYMALLOC_CHECK=full;POLYMALLOC_LIMIT=64M") {
    check_turnover(128 * MIB, 16 * MIB);
    CHECK_SIZES(wait_of_a_block(1000, 3 * MIB), >=, 3 * MIB);
}

TEST_WITH(it_gives_way_before_a_request_fails, "POLYMALLOC_CHECK=full;POLYMALLOC_LIMIT=64M") {
    struct chain first = chain_up_to(3000, GIB);
    chain_free(first);
    struct chain second = chain_up_to(3000, GIB);
    CHECK_SIZES(first.count * 3000, <, 64 * MIB);
    CHECK_SIZES(second.count, >, first.count / 100 * 97);
    chain_free(second);
}

DEFINE_FAULT(a_double_free_under_a_limit, "POLYMALLOC_CHECK=full;POLYMALLOC_LIMIT=256M", PLAIN_CASE, "free",
             "double free") {
    free(freed_before_others_of_its_size(size));
}

static void *free_for_ever(void *unused) {
    for (;;) free(touched(3000));
    return unused;
}

/* These threads fill it faster than one can empty it. */
static void trim_and_exit_amid_frees(size_t threads) {
    for (size_t count = 0; count < threads; count++) start_thread(free_for_ever, NULL);
    sleep_ms(50);
    malloc_trim(0);
    CHECK_NO_MEMORY(malloc(opaque_size((size_t)1 << 50)));
}

TEST_WITH(emptying_it_ends_while_other_threads_free, "POLYMALLOC_CHECK=full") {
    check_clean(in_child(trim_and_exit_amid_frees, 8));
}
