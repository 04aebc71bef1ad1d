/* What follows a diagnosis's first line: the size, the offset, and three stacks with their threads. */
#include "misuse.h"

#include <limits.h>
#include <link.h>

extern const ElfW(Ehdr) __ehdr_start;

/* Where the child was at each step: its thread, the function that called the heap, and that function's caller. */
static struct step {
    long thread;
    size_t function, caller;
} *steps;
enum { ALLOCATED, FREED, FOUND };

#define STEP __attribute__((noinline, noclone)) static void *
#define NOTE(when, function)                                                                                 \
    steps[when] = (struct step) { syscall(SYS_gettid), (size_t)function, (size_t)__builtin_return_address(0) }

/* `opaque` comes last in each, so that no call becomes a jump. */
STEP allocate(void) {
    NOTE(ALLOCATED, allocate);
    return opaque(malloc(37));
}

STEP release(void *block) {
    NOTE(FREED, release);
    free(opaque(block));
    return opaque(block);
}

STEP release_again(void *block) {
    NOTE(FOUND, release_again);
    free(opaque(block));
    return opaque(block);
}

STEP peek(char *byte) { return opaque((void *)(size_t) * (volatile char *)byte); }

STEP trim(void) {
    NOTE(FOUND, trim);
    return opaque((void *)(size_t)malloc_trim(0));
}

static void *allocate_in_thread(void *unused) { return (void)unused, opaque(allocate()); }
static void *release_in_thread(void *block) { return opaque(release(block)); }

static char *freed_by_others(void) {
    return join_thread(start_thread(release_in_thread, join_thread(start_thread(allocate_in_thread, NULL))));
}

/* The offset of frame `number`, which must be in this program. */
static size_t frame(const char *stack, int number) {
    char self[PATH_MAX] = "", lead[PATH_MAX + 32];
    CHECK(readlink("/proc/self/exe", self, sizeof self - 1) > 0);
    snprintf(lead, sizeof lead, "\n    #%d %s+0x", number, self);
    for (int line = 0; line < number; line++) stack = strchr(stack + 1, '\n');
    CHECK_THAT(strncmp(stack, lead, strlen(lead)) == 0, "frame %d is not in the program: %s", number, stack);
    return strtoull(stack + strlen(lead), NULL, 16);
}

static void check_stack(const struct ending *ending, const char *what, struct step step) {
    char title[64];
    snprintf(title, sizeof title, "\n  %s in thread %ld:", what, step.thread);
    const char *stack = strstr(ending->output, title);
    CHECK_THAT(stack, "no \"%s\" in: %s", title + 1, ending->output);
    doing("%s", what);
    CHECK_SIZES(frame(stack + strlen(title), 0) + (size_t)&__ehdr_start - step.function, <, 128);
    if (step.caller) CHECK_SIZES(frame(stack + strlen(title), 1) + (size_t)&__ehdr_start, ==, step.caller - 1);
}

static void check_diagnosis(void (*commit)(size_t), const char *first_line, const char *second_line) {
    steps = off_heap(3 * sizeof *steps);
    struct ending ending = in_child(commit, 0);
    check_matches(&ending, "^polymalloc: %s \\(block of 37 bytes\\)\n  The block is 37 bytes at 0x[0-9a-f]+\\.%s\n",
                  first_line, second_line);
    check_stack(&ending, "Allocated", steps[ALLOCATED]);
    check_stack(&ending, "Found", steps[FOUND]);
    if (steps[FREED].thread) check_stack(&ending, "Freed", steps[FREED]);
    else CHECK(!strstr(ending.output, "Freed"));
}

static void free_twice(size_t unused) { (void)unused, opaque(release_again(freed_by_others())); }

TEST_WITH(of_a_double_free_across_three_threads, "POLYMALLOC_CHECK=full") {
    check_diagnosis(free_twice, "free.*: double free", "");
}

static void write_after_free(size_t unused) { (void)unused, freed_by_others()[20] = 'x', opaque(trim()); }

TEST_WITH(of_a_write_after_free, "POLYMALLOC_CHECK=full") {
    check_diagnosis(write_after_free, "malloc_trim.*: write after free", " The bad byte is at offset 20\\.");
}

static void write_at(long offset) {
    char *block = allocate();
    block[offset] = 'x';
    opaque(release_again(block));
}
static void overflow(size_t unused) { (void)unused, write_at(39); }
static void underflow(size_t unused) { (void)unused, write_at(-2); }

TEST_WITH(of_a_write_outside, "POLYMALLOC_CHECK=full") {
    check_diagnosis(overflow, "free.*: write past the end", " The bad byte is at offset 39\\.");
    check_diagnosis(underflow, "free.*: write before the start", " The bad byte is at offset -2\\.");
}

/* The same two functions have been called from elsewhere, at the same depth, many times before. */
static void free_twice_after_other_callers(size_t unused) {
    for (int round = 0; round < 1000; round++) release(allocate());
    (void)unused, opaque(release_again(release(allocate())));
}

TEST_WITH(are_not_those_of_an_earlier_caller, "POLYMALLOC_CHECK=full") {
    check_diagnosis(free_twice_after_other_callers, "free.*: double free", "");
}

static void read_after_free(size_t unused) {
    steps[FOUND] = (struct step){syscall(SYS_gettid), (size_t)peek, 0};
    for (size_t round = unused; round < ROUNDS; round++) peek((char *)release(allocate()) + 5);
}

TEST_WITH(of_a_sampled_read_start_at_the_instruction, "POLYMALLOC_CHECK=sampled") {
    check_diagnosis(read_after_free, "access.*: read after free", " The bad byte is at offset 5\\.");
}
