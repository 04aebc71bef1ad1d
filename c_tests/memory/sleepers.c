/* A sleeping thread that allocated little costs under 16 KiB of heap. */
#include "harness.h"

enum { THREADS = 1000 };
static pthread_barrier_t together;
static bool keeps_its_blocks;

static __attribute__((noinline)) void touch_stack(void) {
    char stack[32 * KIB];
    memset(opaque(stack), 1, sizeof stack);
}

static void *allocate_little(void *unused) {
    /* The stack that malloc uses is not heap, so it is resident before the first measurement. */
    touch_stack();
    pthread_barrier_wait(&together);
    pthread_barrier_wait(&together);
    const size_t sizes[] = {16, 40, 64, 100, 250, 600, 1000};
    for (size_t index = 0; index < COUNT(sizes); index++) {
        char *block = touched(sizes[index]);
        if (!keeps_its_blocks) free(block);
    }
    pthread_barrier_wait(&together);
    for (;;) pause();
    return unused;
}

static void measure(void) {
    pthread_barrier_init(&together, NULL, THREADS + 1);
    for (int count = 0; count < THREADS; count++) start_thread(allocate_little, NULL);
    pthread_barrier_wait(&together);
    size_t before = resident_bytes();
    pthread_barrier_wait(&together);
    pthread_barrier_wait(&together);
    CHECK_SIZES((resident_bytes() - before) / THREADS, <, 16 * KIB);
}

TEST(that_freed_their_blocks) { measure(); }

TEST(that_keep_their_blocks) {
    keeps_its_blocks = true;
    measure();
}
