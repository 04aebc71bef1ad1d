/* Commits a fault in a child process, and asserts the line that it must die with. By default there is no other. */
#ifndef MISUSE_H
#define MISUSE_H

#include "harness.h"

#include <regex.h>
#include <stdarg.h>

/* Where the child records the address that the message must name, and the least size that it may give. */
static struct culprit {
    const void *address;
    size_t size;
} *culprit;

static int unstopped;

static inline char *blame(const void *address, size_t size) {
    culprit->address = address;
    culprit->size = size;
    return opaque(address);
}

#define ANY_CALL "[a-z_ ]+"
/* A fault that is repeated this often must be caught under POLYMALLOC_CHECK=sampled. */
#define ROUNDS ((size_t)20 * 1000 * 1000)

/* Fails unless the output matches the regular expression that `format` makes. */
__attribute__((format(printf, 2, 3))) static inline void check_matches(const struct ending *ending,
                                                                       const char *format, ...) {
    char pattern[512];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(pattern, sizeof pattern, format, arguments);
    va_end(arguments);
    regex_t expression;
    CHECK(regcomp(&expression, pattern, REG_EXTENDED | REG_NOSUB) == 0);
    CHECK_THAT(regexec(&expression, ending->output, 0, NULL, 0) == 0, "wanted %s; got %s", pattern, ending->output);
    regfree(&expression);
}

/* `call` and `fault` are regular expressions. A miss is reported and counted, so that one run shows them all.
 */
static inline void try_fault(void (*commit)(size_t), size_t argument, const char *call, const char *fault) {
    if (!culprit) culprit = (struct culprit *)off_heap(sizeof *culprit);
    struct ending ending = in_child(commit, argument);

    char pattern[256];
    snprintf(pattern, sizeof pattern, "^polymalloc: (%s)\\(0x%zx\\): (%s)( \\(block of [0-9]+ bytes\\))?\n%s",
             call, (size_t)culprit->address, fault, getenv("POLYMALLOC_CHECK") ? "  [A-Z]" : "$");
    regex_t line;
    CHECK(regcomp(&line, pattern, REG_EXTENDED | REG_NOSUB) == 0);
    const char *size = strstr(ending.output, "block of ");
    bool aborted = WIFSIGNALED(ending.status) && WTERMSIG(ending.status) == SIGABRT;
    if (!aborted || regexec(&line, ending.output, 0, NULL, 0) != 0 ||
        (size && strtoull(size + strlen("block of "), NULL, 10) < culprit->size)) {
        fprintf(stderr, "with %zu: wanted %s(%p): %s; got wait status %#x and \"%.*s\"\n", argument, call,
                culprit->address, fault, ending.status, (int)strcspn(ending.output, "\n"), ending.output);
        unstopped++;
    }
    regfree(&line);
}

static inline void stops_at_every_size(void (*commit)(size_t), const char *call, const char *fault) {
    /* These fill their blocks exactly. */
    const size_t round_sizes[] = {16, 64, 4 * KIB, 64 * KIB, 2 * MIB, 64 * MIB};
    for (size_t index = 0; index < COUNT(SIZES); index++) try_fault(commit, SIZES[index], call, fault);
    for (size_t index = 0; index < COUNT(round_sizes); index++)
        try_fault(commit, round_sizes[index], call, fault);
    CHECK_THAT(unstopped == 0, "%d faults did not get their message", unstopped);
}

/* Defines a case whose body, given `size`, commits the fault. */
#define DEFINE_FAULT(name, settings, kind, call, fault)                                                      \
    static void commit_##name(size_t size);                                                                  \
    DEFINE_CASE(name, settings, kind) { stops_at_every_size(commit_##name, call, fault); }                   \
    static void commit_##name(size_t size)

/* A fault that is caught by default, and one that takes POLYMALLOC_CHECK=full. */
#define FAULT(name, call, fault) DEFINE_FAULT(name, "", CHECKED_TOO_CASE, call, fault)
#define FULL_FAULT(name, call, fault) DEFINE_FAULT(name, "POLYMALLOC_CHECK=full", PLAIN_CASE, call, fault)

#define SAMPLED(name) TEST_WITH(name, "POLYMALLOC_CHECK=sampled")

/* A block that has been freed, and that the message must name. */
static inline char *freed_block(size_t size) {
    char *block = blame(must(malloc(size)), size);
    free(opaque(block));
    return block;
}

#endif
