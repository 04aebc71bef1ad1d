/* In thread-exit destructors, in every round, without leaving spans behind. */
#include "harness.h"

#include <limits.h>

static pthread_key_t key;
static size_t first_allocating_round, rounds_run;

static void destructor(void *round) {
    rounds_run++;
    if ((size_t)round >= first_allocating_round)
        for (size_t size = 32; size <= 8 * KIB; size *= 4) chain_free(chain_up_to(size, 16 * KIB));
    pthread_setspecific(key, (char *)round + 1);
}

static void *arm(void *unused) {
    if (first_allocating_round == 0) free(touched(100));
    pthread_setspecific(key, (void *)1);
    return unused;
}

static void end_many_threads(size_t allocating_from) {
    const size_t threads = 1500;
    first_allocating_round = allocating_from;
    CHECK(pthread_key_create(&key, destructor) == 0);
    for (size_t count = 0; count < threads; count++) join_thread(start_thread(arm, NULL));
    CHECK_SIZES(rounds_run, ==, threads * PTHREAD_DESTRUCTOR_ITERATIONS);
    CHECK_SIZES(resident_bytes(), <, 12 * MIB);
}

TEST(with_a_key_older_than_the_heap) { end_many_threads(0); }

TEST(with_a_key_younger_than_the_heap) {
    free(touched(1));
    end_many_threads(0);
}

TEST(when_a_destructor_is_first_to_allocate) {
    free(touched(1));
    end_many_threads(1);
}

/* No destructor of the heap's can run after this. */
TEST(when_the_last_round_is_first_to_allocate) {
    free(touched(1));
    end_many_threads(PTHREAD_DESTRUCTOR_ITERATIONS);
}

BEFORE_CONSTRUCTORS("many_keys") {
    for (int count = 0; count < 40; count++) pthread_key_create(&key, NULL);
}

/* Beyond the 32nd key, pthread_setspecific itself allocates. */
TEST(after_many_keys_were_taken) { end_many_threads(0); }

static void *churn_once(void *seed) { return churn((size_t)seed, 500, 14), NULL; }

TEST(when_no_key_is_left) {
    while (pthread_key_create(&key, NULL) == 0) continue;
    run_threads(8, churn_once);
}
