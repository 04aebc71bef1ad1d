/* A fork that outlasts the heap's pause copies other threads in the middle of their calls. The child can still use all
 * that it frees. */
#include "harness.h"

#include <semaphore.h>
#include <stdatomic.h>

enum { THREADS = 2, FORKS = 12 };
static const size_t HELD = 20 * MIB;
static struct chain held[THREADS][2];
static sem_t loaded;
static atomic_bool is_over;

static void *load_and_keep_busy(void *index) {
    held[(size_t)index][0] = chain_up_to(KIB, HELD / 2), held[(size_t)index][1] = chain_up_to(128 * KIB, HELD / 2);
    sem_post(&loaded);
    for (uint64_t random = 1 + (size_t)index; !is_over;) {
        char *blocks[8];
        for (size_t at = 0; at < COUNT(blocks); at++) *(blocks[at] = must(malloc(random_size(&random, 18)))) = 1;
        for (size_t at = 0; at < COUNT(blocks); at++) free(blocks[at]);
        if (random % 64 == 0) malloc_trim(0);
    }
    return NULL;
}

static void outlast_the_pause(void) { sleep_ms(30); }

/* A handler that is registered before the heap's runs after it. */
BEFORE_CONSTRUCTORS("") { CHECK(pthread_atfork(outlast_the_pause, NULL, NULL) == 0); }

static void fork_among_busy_threads(size_t generations);

static void replace_everything(size_t generations) {
    for (size_t index = 0; index < THREADS; index++) chain_free(held[index][0]), chain_free(held[index][1]);
    struct chain again = chain_up_to(256 * KIB, THREADS * HELD);
    CHECK_SIZES(again.count * 256 * KIB, >=, THREADS * HELD);
    chain_free(again);
    churn(generations, 500, 18);
    if (generations > 1) fork_among_busy_threads(generations - 1);
}

static void fork_among_busy_threads(size_t generations) {
    pthread_t threads[THREADS];
    for (size_t index = 0; index < THREADS; index++) threads[index] = start_thread(load_and_keep_busy, (void *)index);
    for (size_t index = 0; index < THREADS; index++) sem_wait(&loaded);
    check_clean(in_child(replace_everything, generations));
    is_over = true;
    for (size_t index = 0; index < THREADS; index++) join_thread(threads[index]);
}

TEST_WITH(through_a_chain_of_children_under_a_limit, "POLYMALLOC_LIMIT=72M") { fork_among_busy_threads(FORKS); }
