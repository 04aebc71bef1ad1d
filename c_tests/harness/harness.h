/* What every black-box test shares. A test program lists its cases when run with no argument, and runs
 * one when given its name: it starts itself again with $TEST_LIBRARY preloaded and the case's settings.
 * It exits 0 for a pass, 77 for a skip, and anything else for a failure. */
#ifndef HARNESS_H
#define HARNESS_H

#include <errno.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#ifdef __cplusplus
extern "C" {
#endif

#include "ports.h"

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define GIB ((size_t)1 << 30)
#define MB ((size_t)1000 * 1000)
#define PAGE ((size_t)getpagesize())
#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

/* ---- Cases ---- */

enum case_kind { PLAIN_CASE, CHECKED_TOO_CASE, HELPER_CASE };

struct test_case {
    const char *name;
    void (*run)(void);
    const char *settings;
    enum case_kind kind;
};

#define DEFINE_CASE(name, settings, kind)                                                                    \
    static void name(void);                                                                                  \
    static const struct test_case name##_case = {#name, name, settings, kind};                               \
    __attribute__((used, section("test_cases"))) static const struct test_case *name##_entry = &name##_case; \
    static void name(void)

#define TEST(name) DEFINE_CASE(name, "", PLAIN_CASE)
/* `settings` is "NAME=value;NAME=value". */
#define TEST_WITH(name, settings) DEFINE_CASE(name, settings, PLAIN_CASE)
/* Also runs as `name+full`, under POLYMALLOC_CHECK=full. */
#define TEST_CHECKED_TOO(name) DEFINE_CASE(name, "", CHECKED_TOO_CASE)
/* Not a case: a program for `spawn`. */
#define HELPER(name) DEFINE_CASE(name, "", HELPER_CASE)

/* Defines code that runs before any constructor, libc's too, in the cases whose name contains `part`. */
#define BEFORE_CONSTRUCTORS(part)                                                                            \
    static void run_early(void);                                                                             \
    static void preinit(int argc, char **argv) {                                                             \
        if (argc > 1 && strstr(argv[1], part)) run_early();                                                  \
    }                                                                                                        \
    __attribute__((used, section(".preinit_array"))) static void (*preinit_entry)(int, char **) = preinit;   \
    static void run_early(void)

__attribute__((noreturn, format(printf, 3, 4))) void fail_at(const char *file, int line, const char *format,
                                                             ...);
__attribute__((noreturn)) void skip(const char *reason);
/* Under an emulator, ends the case with 78: what follows would measure the emulator, or be ignored by it. */
void need_real_machine(void);
/* Says what this thread is doing, for the message of a failure. */
__attribute__((format(printf, 1, 2))) void doing(const char *format, ...);

#define CHECK_THAT(condition, ...) ((condition) ? (void)0 : fail_at(__FILE__, __LINE__, __VA_ARGS__))
#define CHECK(condition) CHECK_THAT(condition, "not true: %s", #condition)
#define CHECK_SIZES(left, relation, right)                                                                   \
    do {                                                                                                     \
        size_t left_value = (left), right_value = (right);                                                   \
        CHECK_THAT(left_value relation right_value, "not true: %s %s %s (%zu against %zu)", #left,           \
                   #relation, #right, left_value, right_value);                                              \
    } while (0)
#define CHECK_NO_MEMORY(call)                                                                                \
    do {                                                                                                     \
        errno = 0;                                                                                           \
        CHECK_THAT((call) == NULL && errno == ENOMEM, "not null with ENOMEM: %s (errno %d)", #call, errno);  \
    } while (0)

/* ---- Blocks ---- */

/* Hides a value from the compiler, which would otherwise warn about a bad call or reason it away. */
static inline size_t opaque_size(size_t value) {
    __asm__ volatile("" : "+r"(value));
    return value;
}

static inline char *opaque(const void *pointer) { return (char *)opaque_size((size_t)pointer); }

static inline bool is_aligned(const void *pointer, size_t alignment) {
    return opaque_size((size_t)pointer) % alignment == 0;
}

/* Small, medium, large and very large sizes. The last gets a mapping of its own. */
extern const size_t SIZES[10];
#define FOR_EACH_SIZE(size)                                                                                  \
    for (size_t size##_index = 0, size;                                                                      \
         size##_index < COUNT(SIZES) && (size = SIZES[size##_index], doing("size %zu", size), true);         \
         size##_index++)

/* Fails unless `block` is a 16-byte aligned pointer. */
char *must(void *block);
/* A block with all of its pages resident. */
char *touched(size_t size);
/* Writes a pattern that depends on `seed` and the offset: on every byte of the first 256, then on every page.
 */
void stamp(void *block, size_t size, uint64_t seed);
/* Fails unless the first `kept` bytes are as `stamp` left them. */
void check_stamp(const void *block, size_t size, size_t kept, uint64_t seed);
bool all_bytes_are(const void *block, size_t size, int value);
/* Zeroed memory from the kernel, shared with children, that leaves the heap under test alone. */
void *off_heap(size_t size);

uint64_t next_random(uint64_t *state);
/* From 1 to 2^`max_bits`, with each power of two about as likely as any other. */
size_t random_size(uint64_t *state, unsigned max_bits);
/* Random calls of the whole C interface on blocks whose contents are verified; frees them all. */
void churn(uint64_t seed, size_t steps, unsigned max_bits);

/* Blocks of one size, linked through their first word. */
struct chain {
    void *head;
    size_t count;
};
/* Allocates until `bytes` are held or the heap refuses, which it must do with ENOMEM. */
struct chain chain_up_to(size_t size, size_t bytes);
void chain_free(struct chain chain);

/* ---- The process ---- */

/* What `polymalloc_strategy` returns, or "system" without the library. */
const char *strategy(void);
/* The path of a file that was built beside this program. */
const char *beside_program(const char *name);
/* The number after `key` in a file such as /proc/self/status. */
size_t proc_number(const char *path, const char *key);
size_t resident_bytes(void);
size_t peak_resident_bytes(void);
size_t address_space_bytes(void);
size_t mapping_count(void);
size_t thread_count(void);
void sleep_ms(unsigned milliseconds);
/* Sleeps, without a call to the heap, until less than `bytes` are resident. Fails after five seconds. */
void await_resident_below(size_t bytes);
void limit_address_space(size_t more_bytes);

/* Starts a thread with a small stack. */
pthread_t start_thread(void *(*run)(void *), void *argument);
void *join_thread(pthread_t thread);
/* Runs `count` threads, each given its index, and waits for them. */
void run_threads(size_t count, void *(*run)(void *));

/* How a child process ended, and what it wrote to stdout and stderr. */
struct ending {
    int status;
    char output[4096];
};
/* Runs `run(argument)` in a forked child, which then calls `exit`. */
struct ending in_child(void (*run)(size_t), size_t argument);
/* Runs a HELPER in a fresh process with more settings. */
struct ending spawn(const char *helper, const char *settings);
void exec_helper(const char *helper, const char *settings);
/* Fails unless the child exited with 0 and wrote nothing. */
void check_clean(struct ending ending);
void check_exits_cleanly(pid_t child);

#ifdef __cplusplus
}
#endif
#endif
