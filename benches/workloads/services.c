/* What a service's threads ask of malloc. Usage: services PATTERN THREADS
 *
 * A pattern has a fixed number of jobs, which the threads share out evenly. No block passes between threads, so
 * with a core for each, twice the threads should take half the time. The line printed sums what was read back. */
#include "draw.h"

#include <err.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { PAGE = 4096, HEADER = 200, MOST_NODES = 16000, MOST_QUEUED = 160, OPEN_SOCKETS = 12, MOST_THREADS = 256 };

struct worker {
    _Alignas(128) pthread_t thread;
    const struct pattern *pattern;
    long jobs;
    uint64_t random, checksum;
    /* Blocks that outlive a job. */
    unsigned char *held[OPEN_SOCKETS];
};

struct pattern {
    const char *name;
    void (*job)(struct worker *, long number);
    long jobs;
};

static void *granted(void *block) {
    if (!block) errx(1, "out of memory");
    return block;
}

static void drop(struct worker *self, unsigned char *block) {
    if (block) self->checksum += block[0];
    free(block);
}

/* A request becomes a list of thousands of small nodes, which all go when it is answered. */
static void document(struct worker *self, long number) {
    struct node {
        struct node *next;
        long value;
    } *first = NULL, **end = &first;
    for (size_t left = 1 + below(&self->random, MOST_NODES); left--; end = &(*end)->next) {
        *end = granted(malloc(size_between(&self->random, 16, 256)));
        **end = (struct node){.value = number + left};
    }
    for (struct node *node; (node = first); free(node)) first = node->next, self->checksum += node->value;
}

/* Messages pile up, each with a header written, and leave in the order that they came. */
static void burst_of_messages(struct worker *self, long number) {
    unsigned char *outbox[MOST_QUEUED], **end = outbox + 1 + below(&self->random, MOST_QUEUED);
    for (unsigned char **message = outbox; message < end; message++) {
        *message = granted(malloc(size_between(&self->random, 4 * KIB, 64 * KIB)));
        memset(*message, number, HEADER);
    }
    for (unsigned char **message = outbox; message < end; message++) drop(self, *message);
}

/* A socket gets a buffer for the largest possible read, and a short packet arrives. */
static void short_read(struct worker *self, long number) {
    unsigned char **buffer = &self->held[below(&self->random, OPEN_SOCKETS)];
    drop(self, *buffer);
    *buffer = granted(malloc(size_between(&self->random, 64 * KIB, MIB)));
    memset(*buffer, number, HEADER);
}

/* A reply's buffer doubles until the reply fits. */
static void reply(struct worker *self, long number) {
    size_t length = size_between(&self->random, 32, 512 * KIB), room = 64;
    unsigned char *text = granted(malloc(room));
    for (text[0] = number; room < length; room *= 2) (text = granted(realloc(text, 2 * room)))[room] = number;
    drop(self, text);
}

/* A query counts into a zeroed table, and reaches each of its pages. */
static void table(struct worker *self, long number) {
    size_t pages = size_between(&self->random, 64 * KIB, 16 * MIB) / PAGE;
    unsigned char(*counts)[PAGE] = granted(calloc(pages, PAGE));
    while (pages--) self->checksum += counts[pages][0] += number;
    drop(self, *counts);
}

/* Each layer of a model writes an aligned array, while those of the two layers before it are still needed. */
static void tensor(struct worker *self, long number) {
    size_t pages = size_between(&self->random, 8 * MIB, 128 * MIB) / PAGE;
    unsigned char **output = &self->held[number % 3];
    drop(self, *output);
    *output = granted(aligned_alloc(64, pages * PAGE));
    for (size_t page = 0; page < pages; page++) (*output)[page * PAGE] = number;
}

static const struct pattern patterns[] = {
    {"documents", document, 1920}, {"messages", burst_of_messages, 12800}, {"reads", short_read, 960000},
    {"replies", reply, 320000},    {"tables", table, 1280},                {"tensors", tensor, 96},
    {0},
};

static void *serve(void *worker) {
    struct worker *self = worker;
    for (long number = 0; number < self->jobs; number++) self->pattern->job(self, number);
    for (int index = 0; index < OPEN_SOCKETS; index++) drop(self, self->held[index]);
    return NULL;
}

int main(int argc, char **argv) {
    if (argc != 3) errx(2, "usage: services PATTERN THREADS");
    const struct pattern *pattern = patterns;
    while (pattern->name && strcmp(pattern->name, argv[1]) != 0) pattern++;
    if (!pattern->name) errx(2, "no pattern is called %s", argv[1]);
    char *rest;
    long count = strtol(argv[2], &rest, 10);
    if (*rest || count < 1 || count > MOST_THREADS) errx(2, "THREADS is from 1 to %d, not %s", MOST_THREADS, argv[2]);

    static struct worker workers[MOST_THREADS];
    for (long index = 0; index < count; index++) {
        struct worker *worker = &workers[index];
        *worker = (struct worker){
            .pattern = pattern, .jobs = (pattern->jobs + index) / count, .random = 0x2545F4914F6CDD1D * (index + 1)};
        if (pthread_create(&worker->thread, NULL, serve, worker) != 0) errx(1, "cannot start a thread");
    }
    unsigned long long checksum = 0;
    for (struct worker *worker = workers; worker < workers + count; checksum += worker++->checksum)
        pthread_join(worker->thread, NULL);
    return printf("%llu\n", checksum) < 0;
}
