/* The shapes of a heap under pools of threads, growing buffers and fork. Usage: pools SHAPE */
#include "shapes.h"

#include <sys/mman.h>

enum { MOST_WORKERS = 1000 };

static double status_mebibytes(const char *format) { return mebibytes_in("/proc/self/status", format); }
static double peak(void) { return status_mebibytes("VmHWM: %lf"); }

/* Workers run one at a time, so that a figure does not depend on the number of cores. */
static struct {
    sem_t called[MOST_WORKERS], answered;
    void (*job)(void);
} pool;

static void *await_calls(void *worker) {
    while (sem_wait(&pool.called[(uintptr_t)worker]) == 0) pool.job(), sem_post(&pool.answered);
    return NULL;
}

static void hire(size_t workers) {
    while (workers--) start(await_calls, workers);
}

static void call(size_t worker, void (*job)(void)) {
    pool.job = job;
    sem_post(&pool.called[worker]), sem_wait(&pool.answered);
}

static double take_turns(size_t workers, size_t jobs, void (*job)(void)) {
    hire(workers);
    while (jobs--) call(below(&seed, workers), job);
    return peak();
}

/* One block in a thousand is a result, which outlives a hundred jobs or so. */
static void compute(void) {
    static void *results[4000];
    static size_t next_result;
    struct link *first = chain(&seed, 14 * MIB, 16, 2 * KIB), *large = chain(&seed, 2 * MIB, 2 * KIB, 256 * KIB);
    for (struct link *link; (link = first); free(link)) {
        first = link->next;
        if (below(&seed, 1000) == 0) {
            void **slot = &results[next_result++ % 4000], *old = *slot;
            *slot = link, link = old;
        }
    }
    free_chain(large);
}

static double turns(void) { return take_turns(32, 200, compute); }

static void render(void) { free_chain(chain(&seed, 12 * MIB, 128 * KIB, 8 * MIB)); }
static double large_turns(void) { return take_turns(64, 1000, render); }

static void answer(void) {
    struct link *rows = chain(&seed, 80 * KIB, 16, 64 * KIB);
    free_chain(chain(&seed, 10 * KIB, 16, KIB));
    free_chain(rows);
}

static double sessions(void) { return take_turns(200, 4000, answer); }

/* Workers fill buffers, and one thread frees them all, eight jobs later. */
static struct link *filled;
static void fill(void) { filled = chain(&seed, 4 * MIB, 8 * KIB, MIB); }

static double collector(void) {
    struct link *queue[8] = {0};
    hire(32);
    for (size_t job = 0; job < 1000; job++) {
        call(below(&seed, 32), fill);
        free_chain(queue[job % 8]);
        queue[job % 8] = filled;
    }
    return peak();
}

/* A cache of 128 MiB, in which any worker evicts at random. Which of them are busy changes as time goes on. */
static void store(void) {
    enum { BUDGET = 128 * MIB };
    static struct link *values[BUDGET / 512];
    static size_t count, live;
    for (size_t stored = 0, size; stored < MIB; stored += size, live += size) {
        while (live > BUDGET) {
            struct link **evicted = &values[below(&seed, count)];
            live -= (size_t)(*evicted)->next, free(*evicted);
            *evicted = values[--count];
        }
        values[count] = written(size = size_between(&seed, 64, 32 * KIB));
        values[count++]->next = (void *)size;
    }
}

static double shared_cache(void) {
    hire(32);
    for (size_t job = 0; job < 3000; job++) call((job / 100 + below(&seed, 4)) % 32, store);
    return peak();
}

/* Columns grow side by side, 234 MiB in all, in buffers that realloc doubles. */
static double columns(void) {
    static char *buffers[200];
    for (size_t length = 0; length < 1200 * KIB; length += KIB) {
        for (char **buffer = buffers; buffer < buffers + 200; buffer++) {
            if ((length & (length - 1)) == 0) *buffer = granted(realloc(*buffer, length ? 2 * length : KIB));
            memset(*buffer + length, 1, KIB);
        }
    }
    return peak();
}

/* 206 MiB in blocks that each reach a little way into a second huge page. */
static double past_alignment(void) {
    for (int count = 0; count < 100; count++)
        memset(granted(memalign(2 * MIB, 2 * MIB + 64 * KIB)), 1, 2 * MIB + 64 * KIB);
    return peak();
}

static void keep_a_little(void) { chain(&seed, 2 * MIB, 16, 16 * KIB); }

/* One of many small daemons: four threads, each with 2 MiB in blocks of many sizes. */
static double daemon_of_four(void) {
    hire(4);
    for (size_t worker = 0; worker < 4; worker++) call(worker, keep_a_little);
    return mebibytes("Anonymous: %lf");
}

static void greet(void) { free_chain(chain(&seed, 200 * KIB, 16, 2 * KIB)), written(100); }

/* What `ulimit -d` counts, of which the threads' stacks are 125 MiB. */
static double thousand_threads(void) {
    hire(MOST_WORKERS);
    for (size_t worker = 0; worker < MOST_WORKERS; worker++) call(worker, greet);
    return status_mebibytes("VmData: %lf");
}

static void load(void) { filled = chain(&seed, 128 * MIB, 512, 2 * KIB); }

static void keep_busy(void) {
    for (sem_post(&pool.answered);; usleep(500)) free(written(80 * KIB));
}

/* The kernel takes long to copy a large process, while a thread allocates. The child replaces 128 MiB of blocks. */
static double large_fork(void) {
    hire(1), call(0, load), call(0, keep_busy);
    char *mapped = mmap(NULL, 2048 * MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (mapped == MAP_FAILED) err(1, "mmap");
    madvise(mapped, 2048 * MIB, MADV_NOHUGEPAGE), memset(mapped, 1, 2048 * MIB);
    pid_t child = fork();
    if (child < 0) err(1, "fork");
    if (child == 0) {
        double before = resident();
        free_chain(filled), malloc_trim(0), load();
        return resident() - before + 128;
    }
    int status;
    exit(waitpid(child, &status, 0) != child || status != 0);
}

static const struct shape shapes[] = {
    {"turns", turns, "MiB at the peak"},
    {"large-turns", large_turns, "MiB at the peak"},
    {"sessions", sessions, "MiB at the peak"},
    {"collector", collector, "MiB at the peak"},
    {"shared-cache", shared_cache, "MiB at the peak"},
    {"columns", columns, "MiB at the peak"},
    {"past-alignment", past_alignment, "MiB at the peak"},
    {"daemon", daemon_of_four, "MiB anonymous"},
    {"thousand-threads", thousand_threads, "MiB of data"},
    {"large-fork", large_fork, "MiB for the child's 128"},
    {0},
};

int main(int argc, char **argv) { return run_shape(shapes, argc, argv); }
