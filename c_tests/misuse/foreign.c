/* A pointer that the heap never handed out. */
#include "misuse.h"

static char *foreign(size_t kind, char *stack) {
    static _Alignas(16) char global[64];
    static _Alignas(16) const char constant[64] = "constant";
    char *mapped = off_heap(4 * PAGE);
    CHECK(mprotect(mapped + PAGE, PAGE, PROT_NONE) == 0 && munmap(mapped + 3 * PAGE, PAGE) == 0);
    const size_t addresses[] = {
        (size_t)stack,
        (size_t)global,
        (size_t)constant,
        (size_t)syscall(SYS_brk, (char *)sbrk(0) + 2 * PAGE) / PAGE * PAGE - PAGE, /* musl's sbrk refuses */
        (size_t)mapped,
        (size_t)mapped + PAGE,
        (size_t)mapped + 3 * PAGE,
        16,
        (size_t)1 << 47,
        0xdeadbeefdeadbee0,
        (size_t)-16,
        /* A real block's address, but for a bit that a page map might ignore. */
        (size_t)must(malloc(64)) | (size_t)1 << 48,
        (size_t)must(malloc(64)) | (size_t)1 << 63,
    };
    return blame((char *)addresses[kind], 0);
}
enum { KINDS = 13 };

static void free_foreign(size_t kind) {
    _Alignas(16) char stack[64] = "";
    free(foreign(kind, stack));
}

static void realloc_foreign(size_t kind) {
    _Alignas(16) char stack[64] = "";
    opaque(realloc(foreign(kind, stack), 100));
}

TEST_CHECKED_TOO(from_anywhere_else) {
    for (size_t kind = 0; kind < KINDS; kind++) {
        try_fault(free_foreign, kind, "free", "pointer not from this heap");
        try_fault(realloc_foreign, kind, "realloc", "pointer not from this heap");
    }
    CHECK(unstopped == 0);
}

HELPER(free_first) { free(opaque((void *)0x1000)); }

TEST(as_the_first_call_of_a_process) {
    struct ending ending = spawn("free_first", "");
    CHECK(WIFSIGNALED(ending.status) && WTERMSIG(ending.status) == SIGABRT);
    CHECK(strcmp(ending.output, "polymalloc: free(0x1000): pointer not from this heap\n") == 0);
}

/* The slot after the highest block of its size is the heap's, but no program has had it. */
DEFINE_FAULT(to_a_slot_not_handed_out, "", PLAIN_CASE, "free",
             "double free|interior pointer|pointer not from this heap") {
    char *highest = NULL;
    for (int count = 0; count < (size < MIB ? 99 : 1); count++) {
        char *block = must(malloc(size));
        if (block > highest) highest = block;
    }
    free(blame(highest + malloc_usable_size(highest), 0));
}

/* A member of a null struct, in a heap that has blocks of this size and has had others. */
FAULT(near_null, "free", "pointer not from this heap") {
    must(malloc(size));
    freed_block(size);
    free(blame((void *)16, 0));
}
