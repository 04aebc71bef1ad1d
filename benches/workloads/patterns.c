/* Allocation patterns with a fixed amount of work. Usage: patterns NAME [SCALE]
 * Each prints a checksum of what it read back, so every correct allocator prints the same line. */
#define _GNU_SOURCE
#include "draw.h"

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static long scale = 1;

/* From 8 bytes up to 8 << octaves, each doubling half as likely as the one before. */
static size_t skewed_size(uint64_t *state, int octaves) {
    uint64_t r = next(state);
    size_t base = (size_t)8 << __builtin_ctzll(r | 1ull << (octaves - 1));
    return base + ((r >> 32) & (base - 1));
}

static uint64_t *stamped(size_t size, uint64_t stamp) {
    uint64_t *block = malloc(size);
    if (!block) abort();
    ((char *)block)[size - 1] = 1;
    *block = stamp;
    return block;
}

static uint64_t release(uint64_t *block) {
    uint64_t stamp = block ? *block : 0;
    free(block);
    return stamp;
}

static uint64_t release_all(uint64_t **slots, size_t count) {
    uint64_t sum = 0;
    for (size_t i = 0; i < count; i++) sum += release(slots[i]), slots[i] = NULL;
    return sum;
}

static uint64_t replace_at_random(uint64_t **slots, size_t count, long steps, int octaves, uint64_t *rng) {
    uint64_t sum = 0;
    for (long i = 0; i < steps; i++) {
        size_t k = below(rng, count);
        sum += release(slots[k]);
        slots[k] = stamped(skewed_size(rng, octaves), i);
    }
    return sum;
}

/* Small blocks, a working set that fits the cache: the bare fast path. */
static uint64_t churn(void) {
    static uint64_t *slots[2000];
    uint64_t rng = 1, sum = replace_at_random(slots, 2000, 40000000 * scale, 8, &rng);
    return sum + release_all(slots, 2000);
}

/* The same over two million live blocks: cache and TLB misses. */
static uint64_t scatter(void) {
    size_t count = 2000000 * scale;
    uint64_t **slots = calloc(count, sizeof *slots), rng = 2;
    uint64_t sum = replace_at_random(slots, count, 3 * count, 10, &rng);
    return sum + release_all(slots, count);
}

/* The replacement-count run: 100,000 live objects of 8 to 4103 bytes, replaced at random. */
static uint64_t replace(void) {
    static uint64_t *slots[100000];
    uint64_t rng = 8, sum = 0;
    for (long i = 0; i < 100000 + 4000000 * scale; i++) {
        size_t k = i < 100000 ? (size_t)i : below(&rng, 100000);
        sum += release(slots[k]);
        *(slots[k] = malloc(8 + below(&rng, 4096))) = i;
    }
    return sum + release_all(slots, 100000);
}

struct node { struct node *left, *right; uint64_t value; };

static struct node *plant(int depth) {
    struct node *n = malloc(sizeof *n);
    *n = (struct node){depth ? plant(depth - 1) : NULL, depth ? plant(depth - 1) : NULL, depth};
    return n;
}

static uint64_t fell(struct node *n) {
    uint64_t sum = n->value + (n->left ? fell(n->left) + fell(n->right) : 0);
    free(n);
    return sum;
}

/* Build and tear down trees of every size: whole pages fill and empty. */
static uint64_t trees(void) {
    uint64_t sum = 0;
    for (int depth = 4; depth <= 20; depth += 2)
        for (long i = 0; i < scale << (21 - depth); i++) sum += fell(plant(depth));
    return sum;
}

struct worker { uint64_t *slots[4000], rng, sum; long steps; };

static void *work(void *arg) {
    struct worker *w = arg;
    w->sum += replace_at_random(w->slots, 4000, w->steps, 8, &w->rng);
    return NULL;
}

/* Rounds of threads, each inheriting the live blocks of one that has exited. */
static uint64_t relay(int width, long rounds, long steps) {
    static struct worker workers[64];
    pthread_t threads[64];
    uint64_t sum = 0;
    for (int t = 0; t < width; t++) workers[t].rng = t + 3, workers[t].steps = steps;
    for (long r = 0; r < rounds; r++) {
        for (int t = 0; t < width; t++)
            if (pthread_create(&threads[t], NULL, work, &workers[t])) abort();
        for (int t = 0; t < width; t++) pthread_join(threads[t], NULL);
    }
    for (int t = 0; t < width; t++) sum += workers[t].sum + release_all(workers[t].slots, 4000);
    return sum;
}

static uint64_t server(void) { return relay(2, 60 * scale, 400000); }
static uint64_t brief_threads(void) { return relay(32, 100 * scale, 500); }

enum { BATCH = 512, RING = 64 };
static uint64_t *ring[RING][BATCH];
static _Alignas(64) atomic_long produced;
static _Alignas(64) atomic_long consumed;

static void *produce(void *unused) {
    uint64_t rng = 4;
    for (long b = 0; b < 20000 * scale; b++) {
        while (b - consumed >= RING) sched_yield();
        for (int i = 0; i < BATCH; i++) ring[b % RING][i] = stamped(skewed_size(&rng, 7), b + i);
        produced = b + 1;
    }
    return unused;
}

/* One thread allocates, another frees. */
static uint64_t pipeline(void) {
    pthread_t producer;
    uint64_t sum = 0;
    if (pthread_create(&producer, NULL, produce, NULL)) abort();
    for (long b = 0; b < 20000 * scale; b++) {
        while (produced <= b) sched_yield();
        sum += release_all(ring[b % RING], BATCH);
        consumed = b + 1;
    }
    pthread_join(producer, NULL);
    return sum;
}

/* Buffers of 32 KiB to 16 MiB, every page written. */
static uint64_t buffers(void) {
    uint64_t *slots[64] = {0}, rng = 5, sum = 0;
    for (long i = 0; i < 20000 * scale; i++) {
        size_t k = below(&rng, 64), base = (size_t)32768 << below(&rng, 9), size = base + below(&rng, base);
        sum += release(slots[k]);
        slots[k] = stamped(size, i);
        for (size_t at = 4096; at < size; at += 4096) ((char *)slots[k])[at] = 1;
    }
    return sum + release_all(slots, 64);
}

/* Strings growing by appends and vectors growing by half, all through realloc. */
static uint64_t grow(void) {
    uint64_t rng = 6, sum = 0;
    for (long round = 0; round < 3 * scale; round++) {
        char *text[256] = {0}, *vector = NULL;
        size_t length[256] = {0}, filled = 0;
        for (long i = 0; i < 600000; i++) {
            size_t k = below(&rng, 256), more = 1 + below(&rng, 100);
            text[k] = realloc(text[k], length[k] + more);
            memset(text[k] + length[k], i, more);
            length[k] += more;
        }
        for (size_t size = 4096; size < 160 << 20; filled = size, size += size / 2) {
            vector = realloc(vector, size);
            memset(vector + filled, round + 1, size - filled);
        }
        for (int k = 0; k < 256; k++) sum += text[k][length[k] / 2], free(text[k]);
        sum += vector[0] + vector[filled - 1];
        free(vector);
    }
    return sum;
}

/* Phases that each fill 200 MB with another size and keep a few blocks: is freed memory reused? */
static uint64_t phases(void) {
    size_t budget = 200000000 * scale, kept_count = 0;
    uint64_t **slots = calloc(budget / 40, sizeof *slots), **kept = calloc(budget / 4000, sizeof *kept);
    uint64_t rng = 7, sum = 0;
    for (size_t size = 40; size < 300000; size *= 3) {
        size_t count = budget / size;
        for (size_t i = 0; i < count; i++) memset((slots[i] = stamped(size, i)) + 1, 1, size - 8);
        for (size_t i = 0; i < count / 2000; i++) {
            size_t k = below(&rng, count);
            kept[kept_count++] = slots[k], slots[k] = NULL;
        }
        sum += release_all(slots, count);
    }
    return sum + release_all(kept, kept_count);
}

static void *scribble(void *neighbour) {
    uint64_t sum = release(neighbour);
    for (long i = 0; i < 1000000 * scale; i++) {
        uint64_t *counter = stamped(16, i);
        for (int k = 0; k < 100; k++) __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED);
        sum += release(counter);
    }
    return (void *)sum;
}

/* Two threads each free one of two adjacent blocks, then count atomically in blocks of that size. A heap that
 * hands the freed block back has them fight over one cache line. */
static uint64_t false_sharing(void) {
    uint64_t *blocks[16], sum = 0;
    pthread_t threads[2];
    int first = 0;
    for (int i = 0; i < 16; i++) blocks[i] = stamped(16, 0);
    while (first < 14 && (uintptr_t)blocks[first] / 64 != (uintptr_t)blocks[first + 1] / 64) first++;
    for (int t = 0; t < 2; t++) {
        if (pthread_create(&threads[t], NULL, scribble, blocks[first + t])) abort();
        blocks[first + t] = NULL;
    }
    for (int t = 0; t < 2; t++) {
        void *part;
        pthread_join(threads[t], &part);
        sum += (uint64_t)part;
    }
    return sum + release_all(blocks, 16);
}

/* Blocks aligned to between 32 and 4096 bytes, each doubling half as likely, replaced at random. */
static uint64_t aligned(void) {
    static uint64_t *slots[50000];
    uint64_t rng = 9, sum = 0;
    for (long i = 0; i < 2500000 * scale; i++) {
        size_t k = below(&rng, 50000), alignment = (size_t)32 << __builtin_ctzll(next(&rng) | 128);
        void *block;
        sum += release(slots[k]);
        if (posix_memalign(&block, alignment, skewed_size(&rng, 10)) || (uintptr_t)block % alignment) abort();
        *(slots[k] = block) = i;
    }
    return sum + release_all(slots, 50000);
}

enum { MAILBOXES = 4096 };
static uint64_t *_Atomic mailboxes[MAILBOXES];

static void *jostle(void *arg) {
    struct worker *w = arg;
    for (long i = 0; i < w->steps; i++) {
        w->sum += replace_at_random(w->slots, 4000, 15, 10, &w->rng);
        uint64_t *letter = stamped(skewed_size(&w->rng, 10), i);
        w->sum += release(atomic_exchange(&mailboxes[below(&w->rng, MAILBOXES)], letter));
    }
    return NULL;
}

static void keep_to_two_cores(void) {
    cpu_set_t cores;
    if (sched_getaffinity(0, sizeof cores, &cores)) abort();
    for (int core = CPU_SETSIZE - 1; CPU_COUNT(&cores) > 2; core--) CPU_CLR(core, &cores);
    if (sched_setaffinity(0, sizeof cores, &cores)) abort();
}

/* 64 threads on two cores, passing one block in 16 to another: threads are preempted while they hold locks. */
static uint64_t crowd(void) {
    static struct worker workers[64];
    pthread_t threads[64];
    uint64_t sum = 0;
    keep_to_two_cores();
    for (int t = 0; t < 64; t++) {
        workers[t].rng = t + 10, workers[t].steps = 20000 * scale;
        if (pthread_create(&threads[t], NULL, jostle, &workers[t])) abort();
    }
    for (int t = 0; t < 64; t++) pthread_join(threads[t], NULL);
    for (int t = 0; t < 64; t++) sum += workers[t].sum + release_all(workers[t].slots, 4000);
    for (int m = 0; m < MAILBOXES; m++) sum += release(mailboxes[m]);
    return sum;
}

int main(int argc, char **argv) {
    static const struct { const char *name; uint64_t (*run)(void); } patterns[] = {
        {"churn", churn},       {"scatter", scatter}, {"trees", trees},
        {"server", server},     {"brief-threads", brief_threads},
        {"pipeline", pipeline}, {"buffers", buffers}, {"grow", grow}, {"phases", phases},
        {"replace", replace},   {"false-sharing", false_sharing},
        {"aligned", aligned},   {"crowd", crowd},
    };
    if (argc > 2) scale = atol(argv[2]);
    for (size_t i = 0; argc > 1 && i < sizeof patterns / sizeof *patterns; i++)
        if (!strcmp(argv[1], patterns[i].name)) return printf("%llu\n", (unsigned long long)patterns[i].run()) < 0;
    fputs("usage: patterns NAME [SCALE]\n", stderr);
    return 2;
}
