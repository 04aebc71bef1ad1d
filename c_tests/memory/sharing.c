/* What one thread or size has freed serves any other. Sizes are powers of two, which no strategy rounds up.
 */
#include "harness.h"

#include <semaphore.h>

static sem_t finished;

static void *take_a_turn_and_sleep(void *size) {
    chain_free(chain_up_to((size_t)size, 50 * MB));
    sem_post(&finished);
    for (;;) pause();
    return NULL;
}

static void sixteen_turns(size_t first_size, unsigned doublings) {
    for (unsigned turn = 0; turn < 16; turn++) {
        start_thread(take_a_turn_and_sleep, (void *)(first_size << turn % (doublings + 1)));
        sem_wait(&finished);
    }
    CHECK_SIZES(peak_resident_bytes(), <, 120 * MB);
}

TEST(sixteen_threads_take_turns) { sixteen_turns(128, 0); }
TEST(sixteen_threads_take_turns_with_different_sizes) { sixteen_turns(64, 15); }

TEST(sizes_take_turns) {
    const size_t sizes[] = {64, 64 * KIB, 256, 4 * MIB, 2 * KIB, 64 * MIB, 16 * KIB, 512 * KIB, 128};
    for (size_t index = 0; index < COUNT(sizes); index++) chain_free(chain_up_to(sizes[index], 64 * MIB));
    CHECK_SIZES(peak_resident_bytes(), <, 100 * MIB);
}

static void *fill_holes(void *count) {
    for (size_t index = 0; index < (size_t)count; index++) touched(256);
    return NULL;
}

TEST(holes_left_by_a_sleeping_thread_serve_another) {
    static char *blocks[400000];
    for (size_t index = 0; index < COUNT(blocks); index++) blocks[index] = touched(256);
    for (size_t index = 0; index < COUNT(blocks); index += 2) free(blocks[index]);
    size_t before = resident_bytes();
    join_thread(start_thread(fill_holes, (void *)(COUNT(blocks) / 2)));
    CHECK_SIZES(resident_bytes(), <, before + 8 * MB);
}
