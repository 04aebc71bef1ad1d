/* The shapes that a long-lived service's heap takes. Usage: shapes SHAPE */
#include "shapes.h"

enum { PACKET = 120, WAVES = 4, QUIET_SECONDS = 5, SLEEPERS = 64 };

/* Frees the first `dropped` blocks of each `period`. */
static void thin_chain(struct link *first, size_t dropped, size_t period) {
    for (size_t place = 0; first; place++) {
        struct link *link = first;
        first = link->next;
        if (place % period < dropped) free(link);
    }
}

enum use { AT_START, AT_END, ZEROED };

/* Each client has a small record, and a buffer that holds one packet. */
static double barely_touched(size_t count, size_t size, enum use use) {
    while (count--) {
        char *buffer = granted(use == ZEROED ? calloc(1, size) : malloc(size));
        memset(use == AT_END ? buffer + size - PACKET : buffer, 1, PACKET);
        written(256);
    }
    return resident();
}

static double buffers_20k(void) { return barely_touched(10000, 20 * KIB, AT_START); }
static double connections(void) { return barely_touched(5000, 64 * KIB, AT_START); }
static double buffers_1m(void) { return barely_touched(1000, MIB, AT_START); }
static double buffers_8m(void) { return barely_touched(200, 8 * MIB, AT_START); }
static double stacks(void) { return barely_touched(2000, 256 * KIB, AT_END); }
static double windows(void) { return barely_touched(2000, 256 * KIB, ZEROED); }

/* Blocks of one size are first all filled, and later hardly written: what the heap learnt is no longer true. */
static double new_habits(void) {
    static void *filled[256];
    for (int turn = 0; turn < 2048; turn++) free(filled[turn % 256]), filled[turn % 256] = written(256 * KIB);
    double before = resident();
    return barely_touched(3000, 256 * KIB, AT_START) - before;
}

/* The parent has loaded 200 MiB and freed a little of it, here and there. */
static double prefork(void) {
    thin_chain(chain(&seed, 200 * MIB, 128, 256), 2000, 24000);
    pid_t worker = fork();
    if (worker < 0) err(1, "fork");
    if (worker == 0) return chain(&seed, 16 * MIB, 512, 2 * KIB), mebibytes("Private_Dirty: %lf");
    int status;
    exit(waitpid(worker, &status, 0) != worker || status != 0);
}

/* Waits for a time of the monotonic clock, answering a hundred tiny requests a second. */
static void idle_until(struct timespec *clock, long milliseconds) {
    for (; milliseconds > 0; milliseconds -= 10) {
        free(written(48));
        if ((clock->tv_nsec += 10000000) >= 1000000000) clock->tv_nsec -= 1000000000, clock->tv_sec++;
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, clock, NULL);
    }
}

/* A wave of 200 MiB comes each second and lasts for most of it. Then all is quiet. */
static double after_waves(size_t low, size_t high) {
    struct timespec clock;
    clock_gettime(CLOCK_MONOTONIC, &clock);
    for (int wave = 0; wave < WAVES; wave++) {
        idle_until(&clock, 300);
        struct link *load = chain(&seed, 200 * MIB, low, high);
        idle_until(&clock, 700);
        free_chain(load);
    }
    clock_gettime(CLOCK_MONOTONIC, &clock);
    idle_until(&clock, QUIET_SECONDS * 1000);
    return resident();
}

static double after_load(void) { return after_waves(256 * KIB, 2 * MIB); }
static double after_small_load(void) { return after_waves(64, 4 * KIB); }

/* Of a batch of 300 MiB, 1.5 MiB survives, spread evenly. */
static double trim_holes(void) {
    thin_chain(chain(&seed, 300 * MIB, KIB, 2 * KIB), 199, 200);
    malloc_trim(0);
    return resident();
}

/* A cache holds 64 MiB and evicts at random. Its values grow from about 100 bytes to about 6 KiB, and the cache
 * turns over about twice while they double, so each size leaves survivors behind. */
static double growing_cache(void) {
    enum { BUDGET = 64 * MIB };
    struct entry {
        void *value;
        size_t size;
    };
    static struct entry entries[BUDGET / 64];
    size_t count = 0, most = 0, live = 0;
    for (size_t least = 64; least <= 4 * KIB; least += least / 8) {
        for (size_t stored = 0; stored < BUDGET / 3;) {
            size_t size = least + below(&seed, least);
            while (live + size > BUDGET) {
                struct entry *evicted = &entries[below(&seed, count)];
                free(evicted->value), live -= evicted->size;
                *evicted = entries[--count];
            }
            entries[count++] = (struct entry){written(size), size};
            live += size, stored += size;
            if (count > most) most = count;
        }
    }
    return (resident() * MIB - most * sizeof *entries) / live;
}

static pthread_barrier_t all_done;

static void *work_and_sleep(void *index) {
    uint64_t random = seed * (2 * (uintptr_t)index + 1);
    for (int request = 0; request < 3; request++) {
        struct link *small = chain(&random, 2 * MIB, 16, 4 * KIB);
        free_chain(chain(&random, 2 * MIB, 4 * KIB, 256 * KIB));
        free_chain(small);
    }
    pthread_barrier_wait(&all_done);
    for (;;) pause();
    return NULL;
}

/* A pool of workers was busy and now sleeps. Another thread asks for the memory back. */
static double sleepers(void) {
    pthread_barrier_init(&all_done, NULL, SLEEPERS + 1);
    for (uintptr_t index = 0; index < SLEEPERS; index++) start(work_and_sleep, index);
    pthread_barrier_wait(&all_done);
    malloc_trim(0);
    return resident();
}

static const struct shape shapes[] = {
    {"buffers-20k", buffers_20k, "MiB resident"},
    {"connections", connections, "MiB resident"},
    {"buffers-1m", buffers_1m, "MiB resident"},
    {"buffers-8m", buffers_8m, "MiB resident"},
    {"stacks", stacks, "MiB resident"},
    {"windows", windows, "MiB resident"},
    {"new-habits", new_habits, "MiB added"},
    {"prefork", prefork, "MiB private"},
    {"after-load", after_load, "MiB resident"},
    {"after-small-load", after_small_load, "MiB resident"},
    {"trim-holes", trim_holes, "MiB resident"},
    {"growing-cache", growing_cache, "× live bytes"},
    {"sleepers", sleepers, "MiB resident"},
    {0},
};

int main(int argc, char **argv) { return run_shape(shapes, argc, argv); }
