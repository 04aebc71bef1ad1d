/* What a process's memory costs, counted without a call to the heap. */
#ifndef MEASURES_H
#define MEASURES_H

#include "harness.h"

/* Resident memory without code and other files, which come in as the program first runs each part. */
static inline size_t anonymous_bytes(void) { return proc_number("/proc/self/status", "RssAnon:") * KIB; }
static inline size_t private_bytes(void) { return proc_number("/proc/self/smaps_rollup", "Private_Dirty:") * KIB; }
static inline size_t huge_bytes(void) { return proc_number("/proc/self/smaps_rollup", "AnonHugePages:") * KIB; }
/* Private writable mappings, resident or not: what the kernel charges when it does not overcommit. */
static inline size_t committed_bytes(void) { return proc_number("/proc/self/status", "VmData:") * KIB; }

static inline size_t page_faults(void) {
    struct rusage usage;
    need_real_machine();
    CHECK(getrusage(RUSAGE_SELF, &usage) == 0);
    return usage.ru_minflt + usage.ru_majflt;
}

static inline size_t gain(size_t before, size_t after) { return after > before ? after - before : 0; }

static inline bool is_strategy(const char *name) { return strcmp(strategy(), name) == 0; }

/* Makes a hundred calls a second that the fast path can serve, until `measure` is below `bytes`.
 * Fails after five seconds of that. */
static inline void idle_until_below(size_t (*measure)(void), size_t bytes) {
    for (int calls = 0; calls < 500 && measure() >= bytes; calls++) {
        free(must(malloc(40)));
        sleep_ms(10);
    }
    CHECK_SIZES(measure(), <, bytes);
}

#endif
