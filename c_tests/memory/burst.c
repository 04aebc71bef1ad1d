/* After freeing a burst, an idle process holds under a tenth of it, and under 16 MB after malloc_trim. */
#include "harness.h"

static const size_t BURST = 1000 * MB;

/* Where a tenth is little, what the process held before the burst is set aside here. */
static size_t baseline;

static void check_given_back(size_t burst, size_t threads) {
    CHECK_SIZES(peak_resident_bytes(), >, burst);
    await_resident_below(baseline + burst / 10);
    CHECK_SIZES(thread_count(), ==, threads);
    malloc_trim(0);
    CHECK_SIZES(resident_bytes(), <, 16 * MB);
}

enum order { OLDEST_FIRST, SHUFFLED };

struct burst {
    char **blocks;
    size_t count, table_size;
};

/* Sizes are uniform in [least, most], or spread over the powers of two up to `most` when `least` is 0. */
static struct burst make_burst(size_t bytes, size_t least, size_t most, enum order order) {
    size_t table_size = bytes / 64 * sizeof(char *), count = 0;
    char **blocks = off_heap(table_size);
    uint64_t random = 1;
    for (size_t held = 0, size; held < bytes; held += size, count++) {
        size = least ? least + next_random(&random) % (most - least + 1)
                     : random_size(&random, __builtin_ctzl(most));
        size_t place = order == SHUFFLED ? next_random(&random) % (count + 1) : count;
        blocks[count] = blocks[place];
        blocks[place] = touched(size);
    }
    return (struct burst){blocks, count, table_size};
}

static void burst(size_t bytes, size_t least, size_t most, enum order order) {
    struct burst made = make_burst(bytes, least, most, order);
    for (size_t index = 0; index < made.count; index++) free(made.blocks[index]);
    munmap(made.blocks, made.table_size);
}

TEST(small_blocks_freed_in_order) {
    burst(BURST, 128, 128, OLDEST_FIRST);
    check_given_back(BURST, 1);
}

TEST(small_blocks_freed_in_random_order) {
    burst(BURST, 64, 1024, SHUFFLED);
    check_given_back(BURST, 1);
}

TEST(mixed_sizes_freed_in_random_order) {
    burst(BURST, 0, 256 * KIB, SHUFFLED);
    check_given_back(BURST, 1);
}

TEST(large_blocks) {
    burst(400 * MB, MIB, 20 * MIB, SHUFFLED);
    check_given_back(400 * MB, 1);
}

TEST(a_smaller_burst) {
    burst(100 * MB, 256, 256, OLDEST_FIRST);
    check_given_back(100 * MB, 1);
}

TEST(a_smaller_burst_of_many_sizes_freed_in_random_order) {
    baseline = resident_bytes();
    burst(100 * MB, 48, 480, SHUFFLED);
    check_given_back(100 * MB, 1);
}

TEST(a_burst_that_has_happened_before) {
    for (int round = 0; round < 4; round++) chain_free(chain_up_to(1024, 300 * MB));
    check_given_back(300 * MB, 1);
}

TEST(a_burst_below_a_block_that_stays) {
    struct chain chain = chain_up_to(512, 300 * MB);
    char *stays = touched(512);
    chain_free(chain);
    check_given_back(300 * MB, 1);
    free(stays);
}

static pthread_barrier_t together;
static struct chain chains[8];

static void *sleep_with_the_others(void) {
    pthread_barrier_wait(&together);
    for (;;) pause();
    return NULL;
}

static void check_sleepers(size_t threads, size_t bytes, void *(*run)(void *)) {
    pthread_barrier_init(&together, NULL, threads + 1);
    for (size_t index = 0; index < threads; index++) start_thread(run, (void *)index);
    pthread_barrier_wait(&together);
    pthread_barrier_wait(&together);
    check_given_back(bytes, threads + 1);
}

static void *free_a_neighbours_share(void *index) {
    chains[(size_t)index] = chain_up_to(256 << (size_t)index % 4, 50 * MB);
    pthread_barrier_wait(&together);
    chain_free(chains[((size_t)index + 1) % COUNT(chains)]);
    return sleep_with_the_others();
}

TEST(freed_by_other_threads_that_then_sleep) {
    check_sleepers(COUNT(chains), COUNT(chains) * 50 * MB, free_a_neighbours_share);
}

enum { WORKERS = 16 };
static struct burst shared_burst;

static void *free_a_share(void *index) {
    for (size_t at = (size_t)index; at < shared_burst.count; at += WORKERS) free(shared_burst.blocks[at]);
    pthread_barrier_wait(&together);
    if (index == 0) munmap(shared_burst.blocks, shared_burst.table_size);
    return sleep_with_the_others();
}

/* Any block that stayed with a sleeper would lie in a different page. */
TEST(freed_in_random_order_by_threads_that_then_sleep) {
    shared_burst = make_burst(BURST, 64, 4 * KIB, SHUFFLED);
    check_sleepers(WORKERS, BURST, free_a_share);
}

static struct burst shares[8];

static void *make_a_share(void *index) {
    shares[(size_t)index] = make_burst(25 * MB, 48, 480, SHUFFLED);
    pthread_barrier_wait(&together);
    return NULL;
}

TEST(made_by_many_threads_and_freed_in_random_order_by_one) {
    pthread_t threads[COUNT(shares)];
    baseline = resident_bytes();
    pthread_barrier_init(&together, NULL, COUNT(shares));
    for (size_t index = 0; index < COUNT(shares); index++)
        threads[index] = start_thread(make_a_share, (void *)index);
    for (size_t index = 0; index < COUNT(shares); index++) join_thread(threads[index]);
    for (size_t at = 0; at < shares[0].count; at++)
        for (size_t index = 0; index < COUNT(shares); index++) free(shares[index].blocks[at]);
    for (size_t index = 0; index < COUNT(shares); index++)
        munmap(shares[index].blocks, shares[index].table_size);
    check_given_back(COUNT(shares) * 25 * MB, 1);
}
