/* What the programs of shapes share. A shape prints a figure, and then what the figure is. Lower is better. */
#define _GNU_SOURCE
#include "draw.h"

#include <err.h>
#include <malloc.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static uint64_t seed = 0x2545F4914F6CDD1D;

/* `format` picks a line of one of the kernel's accounts of this process. */
static inline double mebibytes_in(const char *path, const char *format) {
    char line[128];
    double kibibytes = -1;
    FILE *account = fopen(path, "r");
    if (!account) err(1, "%s", path);
    while (fgets(line, sizeof line, account) && sscanf(line, format, &kibibytes) != 1) {}
    fclose(account);
    if (kibibytes < 0) errx(1, "no line of %s is like '%s'", path, format);
    return kibibytes / 1024;
}

/* This one is exact, where /proc/self/status is not. */
static inline double mebibytes(const char *format) { return mebibytes_in("/proc/self/smaps_rollup", format); }
static inline double resident(void) { return mebibytes("Rss: %lf"); }

static inline char *granted(void *block) {
    if (!block) errx(1, "out of memory");
    return block;
}

static inline void *written(size_t size) { return memset(granted(malloc(size)), 0x5a, size); }

/* Blocks that are written whole, chained through their first word so that no table of them is counted. */
struct link {
    struct link *next;
};

static inline struct link *chain(uint64_t *random, size_t total, size_t low, size_t high) {
    struct link *first = NULL, **end = &first;
    for (size_t size, made = 0; made < total; made += size, end = &(*end)->next)
        *end = written(size = size_between(random, low, high));
    *end = NULL;
    return first;
}

static inline void free_chain(struct link *first) {
    for (struct link *link; (link = first); free(link)) first = link->next;
}

static inline pthread_t start(void *(*work)(void *), uintptr_t argument) {
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 128 * KIB);
    if (pthread_create(&thread, &attributes, work, (void *)argument) != 0) errx(1, "cannot start a thread");
    return thread;
}

struct shape {
    const char *name;
    double (*measure)(void);
    const char *unit;
};

/* Runs the shape that the argument names. With no argument, it lists them. */
static inline int run_shape(const struct shape *shapes, int argc, char **argv) {
    for (const struct shape *shape = shapes; shape->name; shape++) {
        if (argc == 1) puts(shape->name);
        else if (strcmp(shape->name, argv[1]) == 0) return printf("%.2f %s\n", shape->measure(), shape->unit) < 0;
    }
    if (argc > 1) errx(2, "no shape is called %s; with no argument, the shapes are listed", argv[1]);
    return 0;
}
