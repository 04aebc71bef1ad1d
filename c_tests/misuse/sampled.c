/* POLYMALLOC_CHECK=sampled: a fault that is repeated is caught, and the guarded blocks take little. */
#include "misuse.h"

/* Defines a case whose body, given `size`, commits the fault once. Unguarded blocks must survive it. */
#define REPEATED(name, call, fault)                                                                          \
    static void once_##name(size_t size);                                                                    \
    static void repeat_##name(size_t size) {                                                                 \
        for (size_t round = 0; round < ROUNDS; round++) once_##name(size);                                   \
    }                                                                                                        \
    SAMPLED(name) {                                                                                          \
        try_fault(repeat_##name, 40, call, fault);                                                           \
        try_fault(repeat_##name, 5000, call, fault);                                                         \
        CHECK(unstopped == 0);                                                                               \
    }                                                                                                        \
    static void once_##name(size_t size)

static void peek(char *byte) { opaque_size(*(volatile char *)blame(byte, 0)); }
static void poke(char *byte) { *(volatile char *)blame(byte, 0) = 'x'; }

REPEATED(read_after_free, "access", "read after free") { peek(freed_block(size) + 20); }
REPEATED(write_after_free, "access", "write after free") { poke(freed_block(size) + 20); }

REPEATED(read_after_realloc, "access", "read after free") {
    char *block = must(malloc(size));
    free(must(realloc(opaque(block), 3 * size)));
    peek(block + 20);
}

/* A block from the middle of many, so that an unguarded one has neighbours to read. */
static void peek_outside(size_t size, long offset) {
    static char *neighbours[64];
    if (!*neighbours) {
        for (size_t index = 0; index < COUNT(neighbours); index++) neighbours[index] = must(malloc(size));
        free(neighbours[COUNT(neighbours) / 2]);
    }
    char *block = must(malloc(size));
    peek(block + offset);
    free(block);
}

REPEATED(read_past_the_end, "access", "read past the end") { peek_outside(size + 8, size + 8); }
REPEATED(read_before_the_start, "access", "read before the start") { peek_outside(size, -1); }

/* These sizes are no multiple of 16, so the byte is short of the guard page. */
REPEATED(write_past_the_end, "free", "write past the end") {
    char *block = must(malloc(size));
    poke(block + size);
    free(blame(block, size));
}

/* Only for a guarded block, which has no byte to spare. */
REPEATED(double_free, "free", "double free") {
    char *block = must(malloc(size));
    bool is_guarded = malloc_usable_size(block) == size;
    free(opaque(block));
    if (is_guarded) free(blame(block, size));
}

SAMPLED(a_loop_is_caught_every_time) {
    for (int run = 0; run < 30; run++) try_fault(repeat_read_after_free, 40, "access", "read after free");
    CHECK(unstopped == 0);
}

/* Only a guarded block has no byte to spare. */
static char *guarded_block(size_t size) {
    for (size_t round = 0; round < ROUNDS; round++) {
        char *block = must(malloc(size));
        if (malloc_usable_size(block) == size) return block;
        free(block);
    }
    return NULL;
}

/* Keeps the guarded ones of some blocks. Each `path` has a stack of its own, and so counts as another place. */
__attribute__((noinline)) static void leak_from(size_t path, size_t size) {
#define TURN(digit) (path % 8 == digit ? leak_from(path / 8, size), opaque_size(digit) : 0)
    if (path > 1) {
        TURN(0), TURN(1), TURN(2), TURN(3), TURN(4), TURN(5), TURN(6), TURN(7);
        return;
    }
    for (int count = 0; count < 3000; count++) {
        char *block = must(malloc(size));
        if (malloc_usable_size(block) == size) memset(block, 1, size);
        else free(block);
    }
}

static void check_leaks_take_little(size_t size, size_t places, size_t least_mappings) {
    free(guarded_block(40));
    size_t resident = resident_bytes(), mappings = mapping_count();
    /* The pool has fewer slots than this. */
    for (size_t round = 0; round < 700; round++) sleep_ms(2), leak_from(4096 + round % places, size);
    CHECK_SIZES(mapping_count(), >, mappings + least_mappings);
    CHECK_SIZES(mapping_count(), <, mappings + 800);
    CHECK_SIZES(resident_bytes(), <, resident + 4 * MIB);
    try_fault(repeat_read_after_free, 40, "access", "read after free");
    CHECK(unstopped == 0);
}

SAMPLED(leaks_from_one_place_take_little_and_leave_room) { check_leaks_take_little(40, 1, 20); }
SAMPLED(leaks_from_many_places_take_little_and_leave_room) { check_leaks_take_little(40, 4096, 200); }
SAMPLED(large_leaks_take_little_and_leave_room) { check_leaks_take_little(30001, 4096, 20); }

SAMPLED(freed_blocks_leave_no_mapping_or_page) {
    free(guarded_block(40));
    size_t resident = resident_bytes(), mappings = mapping_count();
    /* More than the pool has slots. */
    for (int round = 0; round < 600; round++) {
        sleep_ms(2);
        free(memset(must(guarded_block(9001)), 1, 9001));
    }
    CHECK_SIZES(mapping_count(), <, mappings + 10);
    CHECK_SIZES(resident_bytes(), <, resident + 3 * MIB);
}

SAMPLED(a_guarded_block_keeps_its_bytes_through_realloc_and_fork) {
    char *block = must(guarded_block(1001));
    stamp(block, 1001, 7);
    pid_t child = fork();
    block = must(realloc(block, 90000));
    check_stamp(block, 1001, 1001, 7);
    free(must(guarded_block(40)));
    if (child == 0) _exit(0);
    check_exits_cleanly(child);
}

static void *churn_for_a_while(void *seed) { return churn((size_t)seed + 1, 30000, 14), NULL; }

SAMPLED(correct_threads_are_left_alone) { run_threads(4, churn_for_a_while); }
