/* POLYMALLOC_PROFILE and polymalloc_write_profile, as google-pprof reads them. Built without frame pointers. */
#include <alloca.h>
#include <polymalloc.h>

#include "tools.h"

/* The work after the call keeps the caller's frame on the stack. */
#define OWN_FRAME __attribute__((noipa)) static
#define LEAK(block) opaque(block)

struct share {
    size_t own, with_callees;
};

static const char *pprof(const char *options) {
    char program[4096] = "";
    CHECK(readlink("/proc/self/exe", program, sizeof program - 1) > 0);
    return shell("google-pprof --text --show_bytes %s '%s' heap 2>&1", options, program);
}

static struct share share_of(const char *listing, const char *function) {
    for (const char *line = listing; line; line = strchr(line + 1, '\n')) {
        struct share share;
        char name[128];
        int fields = sscanf(line, "%zu %*s %*s %zu %*s %127s", &share.own, &share.with_callees, name);
        if (fields == 3 && strcmp(name, function) == 0) return share;
    }
    return (struct share){0, 0};
}

OWN_FRAME void leak_small_blocks(void) {
    for (size_t leaked = 0; leaked < 400 * MIB; leaked += 256) LEAK(malloc(256));
}

OWN_FRAME void leak_large_blocks(void) {
    for (int count = 0; count < 3; count++) LEAK(calloc(50, MIB));
}

OWN_FRAME void leak_by_growing(void) {
    char *block = NULL;
    for (size_t size = MIB; size <= 80 * MIB; size += MIB) block = opaque(realloc(block, size));
}

OWN_FRAME void leak_nothing(void) {
    for (size_t used = 0; used < 600 * MIB; used += 1024) free(opaque(malloc(1024)));
}

HELPER(leak_and_tidy) {
    leak_small_blocks(), leak_nothing(), leak_large_blocks(), leak_by_growing();
    opaque(NULL);
}

TEST(pprof_names_a_leak_and_sizes_it_within_a_fifth) {
    enter_scratch();
    check_clean(spawn("leak_and_tidy", "POLYMALLOC_PROFILE=heap"));
    const char *live = pprof("--inuse_space");
    doing("live");
    CHECK_WITHIN(share_of(live, "leak_small_blocks").own, 400 * MIB, 20);
    CHECK_WITHIN(share_of(live, "leak_large_blocks").own, 150 * MIB, 20);
    CHECK_WITHIN(share_of(live, "leak_by_growing").own, 80 * MIB, 20);
    CHECK_WITHIN(share_of(live, "main").with_callees, 630 * MIB, 20);
    CHECK_SIZES(share_of(live, "leak_nothing").own, ==, 0);
    CHECK_WITHIN(share_of(pprof("--alloc_space"), "leak_nothing").own, 600 * MIB, 20);
    CHECK_WITHIN(share_of(pprof("--inuse_objects"), "leak_small_blocks").own, 400 * MIB / 256, 20);
}

OWN_FRAME int compare_and_leak(const void *a, const void *b) { return LEAK(malloc(64 * MIB)) && a < b; }

/* gcc describes such a frame with DWARF expressions. */
OWN_FRAME void realign_the_stack(size_t size) {
    _Alignas(128) char aligned[2] = {0};
    opaque(alloca(size));
    qsort(opaque(aligned), 2, 1, compare_and_leak);
}

OWN_FRAME void *run_thread(void *unused) {
    realign_the_stack(opaque_size(5000));
    return opaque(unused);
}

OWN_FRAME void recurse(int depth) {
    if (depth) recurse(depth - 1);
    else LEAK(malloc(128 * MIB));
    opaque(NULL);
}

TEST_WITH(stacks_pass_through_libc_and_realigned_frames, "POLYMALLOC_PROFILE=/dev/null") {
    enter_scratch();
    join_thread(start_thread(run_thread, NULL));
    recurse(5000);
    CHECK(polymalloc_write_profile("heap") == 0);
    const char *live = pprof("--inuse_space");
    CHECK_WITHIN(share_of(live, "run_thread").with_callees, 64 * MIB, 5);
    CHECK_WITHIN(share_of(live, "recurse").own, 128 * MIB, 5);
}

/* Machine code with no unwind record, which calls its argument with nonsense in the frame pointer:
 * push rbp; movabs rbp, 0x7fffffffff00; call rdi; pop rbp; ret */
#ifdef __x86_64__
static const unsigned char GENERATED[] = {0x55, 0x48, 0xbd, 0, 0xff, 0xff, 0xff, 0xff, 0x7f, 0, 0, 0xff, 0xd7, 0x5d, 0xc3};
#else
/* stp x29, x30, [sp, -16]!; mov x29, 0x7fffffffff00; blr x0; ldp x29, x30, [sp], 16; ret */
static const uint32_t GENERATED[] = {0xa9bf7bfd, 0xb2789bfd, 0xd63f0000, 0xa8c17bfd, 0xd65f03c0};
#endif

TEST_WITH(generated_code_ends_a_stack_safely, "POLYMALLOC_PROFILE=/dev/null") {
    enter_scratch();
    void *code = memcpy(off_heap(PAGE), GENERATED, sizeof GENERATED);
    CHECK(mprotect(code, PAGE, PROT_READ | PROT_EXEC) == 0);
    errno = EDOM;
    ((void (*)(void (*)(void)))code)(leak_large_blocks);
    CHECK(errno == EDOM && polymalloc_write_profile("heap") == 0);
    CHECK_WITHIN(share_of(pprof("--inuse_space"), "leak_large_blocks").own, 150 * MIB, 5);
}
