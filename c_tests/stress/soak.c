/* Mixed sizes, threads that come and go, forks and verified contents, for $SOAK_SECONDS (default 2).
 * Resident memory must stay flat. */
#include "exchange.h"

#include <time.h>

static atomic_size_t seeds;

static void *visit(void *index) {
    uint64_t seed = seeds++;
    trade(seed, 4000, 10 + 2 * (size_t)index);
    churn(seed, 300, 20);
    chain_free(chain_up_to(8 + random_size(&seed, 12), MIB));
    if (seed % 64 == 0) free(touched(40 * MIB));
    return NULL;
}

static void check_inherited_heap(size_t seed) {
    empty_exchange();
    churn(seed, 500, 16);
}

static void *visit_or_fork(void *index) {
    if (index) return visit(index);
    check_clean(in_child(check_inherited_heap, seeds++));
    return NULL;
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

    size_t means[4];
    for (size_t quarter = 0; quarter < COUNT(means); quarter++) {
        size_t rounds = 0, sum = 0;
        for (double until = seconds_now() + seconds / 4.0; rounds < 5 || seconds_now() < until; rounds++) {
            run_threads(6, visit_or_fork);
            sum += resident_bytes();
        }
        means[quarter] = sum / rounds;
        printf("%s, quarter %zu: %zu rounds, %zu MiB resident on average\n", strategy(), quarter + 1, rounds,
               means[quarter] / MIB);
        fflush(stdout);
    }
    empty_exchange();
    /* The first quarter is the warm-up. */
    CHECK_SIZES(means[3], <, means[1] + means[1] / 4 + 16 * MIB);
}
