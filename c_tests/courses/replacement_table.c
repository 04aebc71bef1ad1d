/* Runs `replacements` on every allocator and prints one table.
 *
 * usage: replacement_table DRIVER SYSTEM_DRIVER [N...]
 * SYSTEM_DRIVER is the same program, linked so that its malloc is the C library's. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static const struct allocator {
    const char *name, *function, *strategy;
    bool is_system;
} allocators[] = {
    {"mymalloc", "mymalloc", "bucket", false}, {"bucket", "malloc", "bucket", false},
    {"buddy", "malloc", "buddy", false},       {"slab", "malloc", "slab", false},
    {"pool", "malloc", "pool", false},         {"system", "malloc", "bucket", true},
};

/* What the course's own mymalloc used. */
static const struct original {
    const char *count;
    long rss_kb, faults;
} originals[] = {
    {"1000000", 326432, 833208},
    {"2000000", 326976, 1585175},
    {"3000000", 327260, 2337047},
    {"4000000", 327232, 3088786},
};

#define COUNT(array) (sizeof(array) / sizeof *(array))

static double run(const char *driver, const char *count, const struct allocator *allocator, struct rusage *usage) {
    struct timespec start, end;
    clock_gettime(CLOCK_MONOTONIC, &start);
    pid_t child = fork();
    if (child == 0) {
        unsetenv("LD_PRELOAD");
        setenv("POLYMALLOC_STRATEGY", allocator->strategy, 1);
        dup2(open("/dev/null", O_WRONLY), STDOUT_FILENO);
        execl(driver, driver, count, allocator->function, (char *)NULL);
        perror(driver);
        _exit(127);
    }
    int status;
    if (child < 0 || wait4(child, &status, 0, usage) < 0 || status != 0) {
        fprintf(stderr, "FAILED: replacements %s on %s\n", count, allocator->name);
        exit(1);
    }
    clock_gettime(CLOCK_MONOTONIC, &end);
    return (end.tv_sec - start.tv_sec) + (end.tv_nsec - start.tv_nsec) / 1e9;
}

/* Prints how far mymalloc is from the original, and returns whether that is within 5%. */
static bool compare_with_original(const char *count, const struct rusage *usage) {
    for (const struct original *original = originals; original < originals + COUNT(originals); original++) {
        if (strcmp(original->count, count) != 0) continue;
        double rss = 100.0 * usage->ru_maxrss / original->rss_kb - 100;
        double faults = 100.0 * usage->ru_minflt / original->faults - 100;
        printf("   course's RSS %+.1f%%, faults %+.1f%%", rss, faults);
        return rss >= -5 && rss <= 5 && faults >= -5 && faults <= 5;
    }
    return true;
}

static bool print_rows(char **drivers, const char *count) {
    bool like_original = true;
    double classic_seconds = 0;
    putchar('\n');
    for (const struct allocator *allocator = allocators; allocator < allocators + COUNT(allocators); allocator++) {
        struct rusage usage;
        fflush(stdout);
        double seconds = run(drivers[allocator->is_system], count, allocator, &usage);
        if (allocator == allocators) classic_seconds = seconds;
        printf("%12s  %-9s %7.2f s %7.1fx %13ld %13ld", count, allocator->name, seconds, classic_seconds / seconds,
               usage.ru_maxrss, usage.ru_minflt);
        if (allocator == allocators) like_original = compare_with_original(count, &usage);
        putchar('\n');
    }
    return like_original;
}

int main(int argc, char **argv) {
    if (argc < 3) {
        fprintf(stderr, "usage: replacement_table DRIVER SYSTEM_DRIVER [N...]\n");
        return 2;
    }
    bool like_original = true;
    printf("%12s  %-9s %9s %8s %13s %13s\n", "replacements", "allocator", "elapsed", "speed", "max RSS (KB)",
           "minor faults");
    for (int i = 3; i < argc; i++) like_original &= print_rows(argv + 1, argv[i]);
    for (size_t i = 0; argc == 3 && i < COUNT(originals); i++)
        like_original &= print_rows(argv + 1, originals[i].count);
    if (!like_original) fprintf(stderr, "FAILED: mymalloc is more than 5%% from the course's RSS or faults\n");
    return !like_original;
}
