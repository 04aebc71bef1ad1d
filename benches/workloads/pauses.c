/* How long single calls take. Usage: pauses SHAPE */
#include "shapes.h"

#include <sched.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/resource.h>

static double microseconds(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec * 1e6 + now.tv_nsec / 1e3;
}

/* The thread's own processor time, so that being descheduled does not count. */
static double own_time(void) { return microseconds(CLOCK_THREAD_CPUTIME_ID); }

/* How many calls took each whole number of microseconds, and the longest. */
static size_t counts[100000], calls;
static double longest;

static void note(double took) {
    counts[took < 99999 ? (size_t)took : 99999]++, calls++;
    if (took > longest) longest = took;
}

static void *timed_malloc(size_t size) {
    double before = own_time();
    void *block = malloc(size);
    return note(own_time() - before), granted(block);
}

static void timed_free(void *block) {
    double before = own_time();
    free(block);
    note(own_time() - before);
}

/* Prints the first of two figures, and returns the second. */
static double percentile_and_longest(void) {
    size_t took = 0;
    for (size_t slower = calls; (slower -= counts[took]) > calls / 10000;) took++;
    printf("%zu µs, 99.99th percentile\n", took + 1);
    return longest;
}

static atomic_bool is_over;

static void *tick_over(void *unused) {
    for (; !is_over; usleep(1000))
        for (int count = 0; count < 8; count++) timed_free(timed_malloc(64));
    return unused;
}

/* Loads blocks, and frees nineteen in twenty at random. */
static void fragment(size_t total) {
    for (struct link *link, *rest = chain(&seed, total, 128, 8 * KIB); (link = rest);) {
        rest = link->next;
        if (below(&seed, 20)) free(link);
    }
}

/* One thread makes a few tiny requests each millisecond, while another's memory goes idle. */
static double bystander_of(size_t total) {
    pthread_t ticker = start(tick_over, 0);
    fragment(total);
    sleep(5);
    is_over = 1;
    pthread_join(ticker, NULL);
    printf("%.2f MiB left after 5 s\n", resident());
    return percentile_and_longest();
}

static double bystander(void) { return bystander_of(400 * MIB); }
static double bystander_2g(void) { return bystander_of(2048 * MIB); }

/* A cache moves on to larger values. Every call is timed. */
static double turnover(void) {
    static void *values[1 << 17];
    for (size_t least = 256; least <= 2 * KIB; least *= 2) {
        for (size_t step = 0; step < 600000; step++) {
            void **value = &values[below(&seed, sizeof values / sizeof *values)];
            size_t size = least + below(&seed, least);
            timed_free(*value);
            memset(*value = timed_malloc(size), 1, size);
        }
    }
    return percentile_and_longest();
}

static void *spin(void *unused) {
    while (!is_over) {}
    return unused;
}

static void *churn_in_the_background(void *unused) {
    setpriority(PRIO_PROCESS, gettid(), 19);
    for (uint64_t random = 1; !is_over;) {
        void *blocks[64];
        for (int at = 0; at < 64; at++) blocks[at] = granted(malloc(size_between(&random, 8 * KIB, 512 * KIB)));
        for (int at = 0; at < 64; at++) free(blocks[at]);
    }
    return unused;
}

static long times_asleep(void) {
    struct rusage usage;
    getrusage(RUSAGE_THREAD, &usage);
    return usage.ru_nvcsw;
}

/* A thread at the lowest priority allocates on a core that is busy. The figure is the longest call of another thread
 * in which that one slept. */
static double beside_a_nice_thread(void) {
    cpu_set_t core;
    CPU_ZERO(&core);
    CPU_SET(sched_getcpu(), &core);
    sched_setaffinity(0, sizeof core, &core);
    start(spin, 0), start(churn_in_the_background, 0);
    for (double end = microseconds(CLOCK_MONOTONIC) + 6e6, now; (now = microseconds(CLOCK_MONOTONIC)) < end; usleep(1000)) {
        long slept = times_asleep();
        free(granted(malloc(size_between(&seed, 16, 256 * KIB))));
        if (times_asleep() > slept) note(microseconds(CLOCK_MONOTONIC) - now);
    }
    return longest;
}

/* The process's time for one of `count` rounds. */
static double each_of(int count, void (*round)(void)) {
    double before = microseconds(CLOCK_PROCESS_CPUTIME_ID);
    for (int done = 0; done < count; done++) round();
    return (microseconds(CLOCK_PROCESS_CPUTIME_ID) - before) / count;
}

static void small_request(void) { free_chain(chain(&seed, 60 * KIB, 16, 4 * KIB)), malloc_trim(0); }
static void large_request(void) { free_chain(chain(&seed, 2 * MIB, 16, 64 * KIB)), malloc_trim(0); }

static double trim_small(void) { return chain(&seed, 64 * MIB, 16, 4 * KIB), each_of(10000, small_request); }
static double trim_large(void) { return chain(&seed, 64 * MIB, 16, 4 * KIB), each_of(1000, large_request); }

static void poll_once(void) {
    if (mallinfo2().uordblks == 1) abort();
}

static double polling(void) { return chain(&seed, 512 * MIB, 64, 4 * KIB), each_of(20000, poll_once); }

static void swing_once(void) {
    static char *buffer;
    if (!buffer) buffer = written(3 * MIB);
    (buffer = granted(realloc(buffer, 40 * MIB)))[40 * MIB - 1] = 1;
    buffer = granted(realloc(buffer, 3 * MIB));
}

static double swing(void) { return each_of(1000, swing_once); }

static const struct shape shapes[] = {
    {"bystander", bystander, "µs, longest call"},
    {"bystander-2g", bystander_2g, "µs, longest call"},
    {"turnover", turnover, "µs, longest call"},
    {"nice", beside_a_nice_thread, "µs, longest wait"},
    {"trim-small", trim_small, "µs a request"},
    {"trim-large", trim_large, "µs a request"},
    {"polling", polling, "µs a call"},
    {"swing", swing, "µs a swing"},
    {0},
};

int main(int argc, char **argv) { return run_shape(shapes, argc, argv); }
