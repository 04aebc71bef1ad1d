/* With thousands of threads, and when one thread allocates and another frees. */
#include "harness.h"

enum { CROWD = 3000 };
static pthread_barrier_t together;
static char *blocks[CROWD];

static void *swap_with_a_neighbour(void *argument) {
    size_t index = (size_t)argument, next = (index + 1) % CROWD;
    stamp(blocks[index] = must(malloc(16 + index)), 16 + index, index);
    pthread_barrier_wait(&together);
    check_stamp(blocks[next], 16 + next, SIZE_MAX, next);
    free(blocks[next]);
    return NULL;
}

TEST_CHECKED_TOO(thousands_alive_at_once) {
    pthread_barrier_init(&together, NULL, CROWD);
    run_threads(CROWD, swap_with_a_neighbour);
    CHECK_SIZES(mapping_count(), <, 1000);
}

static void *leave_a_block(void *previous) {
    free(previous);
    for (size_t size = 16; size <= 16 * KIB; size *= 4) free(touched(size));
    return touched(500);
}

TEST(thousands_one_after_another) {
    void *block = NULL;
    for (int count = 0; count < 6000; count++) block = join_thread(start_thread(leave_a_block, block));
    CHECK_SIZES(peak_resident_bytes(), <, 12 * MIB);
}

static void *keep_a_block(void *unused) { return (void)unused, touched(64); }

TEST(a_block_that_outlives_its_thread_pins_no_page) {
    for (int count = 0; count < 5000; count++) join_thread(start_thread(keep_a_block, NULL));
    CHECK_SIZES(peak_resident_bytes(), <, 12 * MIB);
}

static int channel[2];

static void *consume(void *unused) {
    for (struct chain chain; read(channel[0], &chain, sizeof chain) == sizeof chain;) {
        chain_free(chain);
        pthread_barrier_wait(&together);
    }
    return unused;
}

TEST(a_thread_that_only_frees_hoards_nothing) {
    CHECK(pipe(channel) == 0);
    pthread_barrier_init(&together, NULL, 2);
    pthread_t consumer = start_thread(consume, NULL);
    for (size_t round = 0; round < 400; round++) {
        struct chain chain = chain_up_to(64 << round % 14, MIB);
        if (round > 0) pthread_barrier_wait(&together);
        CHECK(write(channel[1], &chain, sizeof chain) == sizeof chain);
    }
    pthread_barrier_wait(&together);
    close(channel[1]);
    join_thread(consumer);
    CHECK_SIZES(peak_resident_bytes(), <, 32 * MIB);
}

static void *allocate_with_little_stack(void *seed) { return churn((size_t)seed, 500, 20), NULL; }

TEST_CHECKED_TOO(on_the_smallest_stack) {
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    /* musl allows 2 KiB, which is too little for the test's own work. */
    size_t least = sysconf(_SC_THREAD_STACK_MIN);
    CHECK(pthread_attr_setstacksize(&attributes, least < 16 * KIB ? 16 * KIB : least) == 0);
    CHECK(pthread_create(&thread, &attributes, allocate_with_little_stack, NULL) == 0);
    join_thread(thread);
}
