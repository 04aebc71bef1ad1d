/* Under `ulimit -v`, most of the allowance is usable. */
#include "harness.h"

static size_t allowance(void) {
    struct rlimit limit;
    CHECK(getrlimit(RLIMIT_AS, &limit) == 0);
    return limit.rlim_cur;
}

static void fill(size_t size) {
    doing("size %zu", size);
    struct chain chain = chain_up_to(size, 2 * allowance());
    CHECK_SIZES(chain.count * size, >, allowance() < 100 * MIB ? allowance() / 2 : allowance() / 4 * 3);
    chain_free(chain);
}

HELPER(fill_with_each_size) {
    fill(256);
    fill(MIB);
    fill(8 * KIB);
}

HELPER(fill_with_small_then_one_block) {
    fill(KIB);
    free(must(malloc(allowance() / 3 * 2)));
    fill(KIB);
}

HELPER(grow_one_block) {
    char *block = NULL;
    for (size_t size = MIB; size < allowance() / 4 * 3; size += MIB) block = must(realloc(block, size));
}

HELPER(refill_holes) {
    static char *blocks[1024];
    size_t count = 0, refilled = 0;
    while (count < COUNT(blocks) && (blocks[count] = malloc(MIB))) count++;
    chain_up_to(256 * KIB, GIB);
    for (size_t index = 0; index < count; index += 2) free(blocks[index]);
    malloc_trim(0);
    while (calloc(512, KIB)) refilled++;
    CHECK_SIZES(refilled, >, count / 3 * 2);
}

HELPER(ask_for_too_much) {
    /* A second block of this size lies in the arena, with nothing after it. */
    free(must(malloc(40 * MIB)));
    char *block = must(malloc(40 * MIB));
    CHECK(realloc(block, 512 * GIB) == NULL);
    free(must(malloc(GIB)));
}

static pthread_barrier_t all_have_run;

static void *churn_and_stay(void *seed) {
    churn((size_t)seed, 2000, 12);
    pthread_barrier_wait(&all_have_run);
    return NULL;
}

HELPER(use_threads) {
    pthread_barrier_init(&all_have_run, NULL, 48);
    run_threads(48, churn_and_stay);
}

static void *churn_and_sleep(void *seed) {
    churn((size_t)seed, 2000, 12);
    pthread_barrier_wait(&all_have_run);
    for (;;) pause();
    return NULL;
}

HELPER(use_threads_in_turn) {
    pthread_barrier_init(&all_have_run, NULL, 2);
    for (size_t index = 0; index < 48; index++) {
        start_thread(churn_and_sleep, (void *)index);
        pthread_barrier_wait(&all_have_run);
    }
    CHECK_SIZES(address_space_bytes(), <, allowance() / 2);
}

static void *allocate_in_step(void *unused) {
    for (int step = 0; step < 8; step++) {
        pthread_barrier_wait(&all_have_run);
        must(malloc(30 * KIB));
    }
    pthread_barrier_wait(&all_have_run);
    return unused;
}

/* The stacks take 12 MiB, and so do the blocks. */
HELPER(run_out_of_room_together) {
    pthread_barrier_init(&all_have_run, NULL, 48);
    run_threads(48, allocate_in_step);
    CHECK_SIZES(proc_number("/proc/self/status", "VmPeak:") * KIB, <, allowance() / 2);
}

static void run_limited(const char *helper, rlim_t bytes) {
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){bytes, bytes}) == 0);
    check_clean(spawn(helper, ""));
}

TEST(a_small_allowance) { run_limited("fill_with_each_size", 48 * MIB); }
TEST(a_larger_allowance) { run_limited("fill_with_each_size", 300 * MIB); }
TEST(freed_small_blocks_make_room_for_a_very_large_one) {
    run_limited("fill_with_small_then_one_block", 300 * MIB);
}
TEST(one_block_grows_through_most_of_it) { run_limited("grow_one_block", GIB); }
TEST(calloc_uses_the_holes_that_are_left) { run_limited("refill_holes", 200 * MIB); }
TEST(a_refused_realloc_uses_up_none) { run_limited("ask_for_too_much", 2 * GIB); }
TEST(threads_reserve_none_of_their_own) { run_limited("use_threads", 100 * MIB); }
TEST(busy_threads_leave_most_of_it) { run_limited("use_threads_in_turn", 100 * MIB); }
TEST(threads_that_run_out_of_room_together_get_more_once) { run_limited("run_out_of_room_together", 100 * MIB); }

/* `ulimit -d` counts only what is writable. */
TEST(a_limit_on_data_alone) {
    CHECK(setrlimit(RLIMIT_DATA, &(struct rlimit){200 * MIB, 200 * MIB}) == 0);
    struct chain chain = chain_up_to(KIB, GIB);
    CHECK_SIZES(chain.count * KIB, >, 150 * MIB);
    chain_free(chain);
    free(must(malloc(130 * MIB)));
}
