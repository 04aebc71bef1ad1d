/* Memory, commit charge and address space go back when the load does, with no thread and no malloc_trim. */
#include "measures.h"

static void *make_waves(void *index) {
    const size_t sizes[] = {112, 6000, 90 * KIB, 3 * MIB};
    for (size_t wave = 0; wave < 6; wave++) chain_free(chain_up_to(sizes[((size_t)index + wave) % 4], 48 * MIB));
    return NULL;
}

static pthread_barrier_t done;

static void *make_waves_and_sleep(void *index) {
    make_waves(index);
    pthread_barrier_wait(&done);
    for (;;) pause();
    return NULL;
}

TEST(waves_in_threads_that_then_sleep_or_end) {
    free(touched(40));
    size_t resident = anonymous_bytes(), committed = committed_bytes(), addresses = address_space_bytes();
    pthread_barrier_init(&done, NULL, 3);
    for (size_t index = 0; index < 2; index++) start_thread(make_waves_and_sleep, (void *)index);
    join_thread(start_thread(make_waves, (void *)2));
    make_waves((void *)3);
    pthread_barrier_wait(&done);
    idle_until_below(anonymous_bytes, resident + 6 * MIB);
    idle_until_below(committed_bytes, committed + 48 * MIB);
    idle_until_below(address_space_bytes, addresses + 48 * MIB);
    CHECK_SIZES(thread_count(), ==, 3);
}

TEST(the_programs_own_mmap_gets_the_room_that_blocks_had) {
    free(touched(40));
    size_t addresses = address_space_bytes();
    limit_address_space(400 * MIB);
    struct chain below = chain_up_to(2000, 250 * MIB);
    char *stays = touched(300 * KIB);
    chain_free(below);
    idle_until_below(address_space_bytes, addresses + 64 * MIB);
    CHECK(mmap(NULL, 320 * MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != MAP_FAILED);
    free(stays);
}
