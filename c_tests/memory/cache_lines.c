/* Two threads' small blocks do not share a cache line, and large blocks do not all compete for a few. */
#include "harness.h"

enum { BLOCKS = 2000, LINE = 64 };

/* The even ones are one thread's, and the odd ones the other's. */
static char *blocks[BLOCKS];
static size_t size;

static size_t line(const char *byte) { return (uintptr_t)byte / LINE; }

static void check_apart(void) {
    size_t shared = 0;
    for (size_t even = 0; even < BLOCKS; even += 2)
        for (size_t odd = 1; odd < BLOCKS; odd += 2)
            shared += line(blocks[even]) <= line(blocks[odd] + size - 1) &&
                      line(blocks[odd]) <= line(blocks[even] + size - 1);
    CHECK_SIZES(shared, ==, 0);
}

static void for_small_sizes(void (*run)(void)) {
    for (size = 8; size < 200; size = size * 2 + 8) {
        doing("size %zu", size);
        run();
        check_apart();
    }
}

static void *replace_the_even(void *unused) {
    for (size_t index = 0; index < BLOCKS; index += 2) {
        free(blocks[index]);
        blocks[index] = touched(size);
    }
    return unused;
}

static void hand_over(void) {
    for (size_t index = 0; index < BLOCKS; index++) blocks[index] = touched(size);
    join_thread(start_thread(replace_the_even, NULL));
}

TEST(a_thread_is_not_given_the_neighbours_of_anothers_blocks) { for_small_sizes(hand_over); }

static pthread_barrier_t in_step;

static void *allocate_in_step(void *first) {
    for (size_t index = (size_t)first; index < BLOCKS; index += 2) {
        blocks[index] = touched(size);
        if (index / 2 % 37 == 0) pthread_barrier_wait(&in_step);
    }
    pthread_barrier_wait(&in_step);
    return NULL;
}

static void allocate_side_by_side(void) { run_threads(2, allocate_in_step); }

TEST(threads_that_allocate_side_by_side_get_lines_of_their_own) {
    pthread_barrier_init(&in_step, NULL, 2);
    for_small_sizes(allocate_side_by_side);
}

/* The first level of the CPU's cache has 64 sets. Only bucket staggers. */
TEST_WITH(blocks_of_a_multiple_of_4_kib_start_in_many_sets, "POLYMALLOC_STRATEGY=bucket") {
    const size_t sizes[] = {4 * KIB, 16 * KIB, 20 * KIB, 64 * KIB, 68 * KIB, 128 * KIB, MIB};
    for (size_t index = 0; index < COUNT(sizes); index++) {
        doing("size %zu", sizes[index]);
        size_t in_set[64] = {0};
        for (int count = 0; count < 512; count++) CHECK_SIZES(++in_set[line(must(malloc(sizes[index]))) % 64], <=, 32);
    }
}
