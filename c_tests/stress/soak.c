/* Mixed sizes, 64 threads that come and go, forks, trims and verified contents, for $SOAK_SECONDS (default 2).
 * Resident memory must stay flat. */
#include "exchange.h"

#include <time.h>

enum { THREADS = 64 };

static atomic_size_t seeds;
static pthread_barrier_t all_started;

static void *visit(void *index) {
    uint64_t seed = seeds++;
    trade(seed, 400, 10 + 2 * ((size_t)index % 6));
    churn(seed, 50, 20);
    chain_free(chain_up_to(8 + random_size(&seed, 12), MIB / 4));
    if (seed % 256 == 0) free(touched(40 * MIB));
    return NULL;
}

static void check_inherited_heap(size_t seed) {
    empty_exchange();
    churn(seed, 500, 16);
    malloc_trim(0);
}

/* The forks and the trims come while other threads are at work. */
static void *take_part(void *index) {
    pthread_barrier_wait(&all_started);
    visit(index);
    if ((size_t)index % 32 == 8) check_clean(in_child(check_inherited_heap, seeds++));
    if ((size_t)index % 32 == 16) malloc_trim(0);
    return NULL;
}

/* What is resident besides the live blocks. The trim takes out the luck of when the round's own trims came. */
static size_t overhead(void) {
    malloc_trim(0);
    size_t live = 0;
    for (size_t slot = 0; slot < COUNT(exchange); slot++) live += exchange[slot] ? exchange[slot]->size : 0;
    return resident_bytes() - live;
}

static double seconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

TEST(resident_memory_stays_flat) {
    const char *setting = getenv("SOAK_SECONDS");
    char *end = "";
    long seconds = setting ? strtol(setting, &end, 10) : 2;
    CHECK_THAT(seconds > 0 && !*end, "the duration is a positive number of seconds, not '%s'", setting);

    pthread_barrier_init(&all_started, NULL, THREADS);
    size_t means[4];
    for (size_t quarter = 0; quarter < COUNT(means); quarter++) {
        size_t rounds = 0, sum = 0;
        for (double until = seconds_now() + seconds / 4.0; rounds < 3 || seconds_now() < until; rounds++) {
            run_threads(THREADS, take_part);
            sum += overhead();
        }
        means[quarter] = sum / rounds;
        printf("%s, quarter %zu: %zu rounds, %zu KiB resident besides live blocks\n", strategy(), quarter + 1,
               rounds, means[quarter] / KIB);
        fflush(stdout);
    }
    empty_exchange();
    /* The first quarter is the warm-up. */
    CHECK_SIZES(means[3], <, means[1] + means[1] / 4 + 2 * MIB);
}
