/* What fork shared stays shared: a worker's private memory is little more than what it wrote. */
#include "measures.h"

static size_t worker_bytes;

static void work(size_t size) {
    size_t before = private_bytes(), asked = 0;
    for (; asked < worker_bytes; asked += size) memset(must(malloc(size)), 1, size);
    CHECK_SIZES(gain(before, private_bytes()), <, asked * 3 / 2 + MIB / 2);
}

static void load_application(void) {
    uint64_t random = 7;
    for (size_t held = 0, size; held < 96 * MIB; held += size) touched(size = 16 + random_size(&random, 11));
}

static void check_workers(size_t bytes) {
    worker_bytes = bytes;
    const size_t sizes[] = {64, 480, 4 * KIB, 128 * KIB};
    for (size_t index = 0; index < COUNT(sizes); index++) {
        doing("size %zu", sizes[index]);
        check_clean(in_child(work, sizes[index]));
    }
}

TEST(a_worker_that_allocates_little) {
    load_application();
    check_workers(MIB);
}

TEST(a_worker_that_allocates_much) {
    load_application();
    check_workers(24 * MIB);
}

TEST(after_the_parent_has_freed_a_burst) {
    load_application();
    chain_free(chain_up_to(200, 64 * MIB));
    check_workers(6 * MIB);
}

/* Two periods pass, in which the heap tidies up. That must not copy the parent's pages. */
static void serve_quietly(size_t calls) {
    size_t before = private_bytes();
    for (uint64_t random = 3; calls--; sleep_ms(10)) free(touched(random_size(&random, 9)));
    malloc_trim(0);
    CHECK_SIZES(gain(before, private_bytes()), <, 256 * PAGE);
}

TEST(a_worker_that_idles_and_trims) {
    load_application();
    check_clean(in_child(serve_quietly, 170));
}

static char **inherited;
static size_t inherited_count;

static void free_a_tenth(size_t most) {
    size_t before = private_bytes();
    for (size_t index = 0; index < inherited_count; index += 10) free(inherited[index]);
    CHECK_SIZES(gain(before, private_bytes()), <, most);
}

static void *load_blocks(void *size) {
    inherited_count = 50 * MB / (size_t)size;
    inherited = mmap(NULL, inherited_count * sizeof *inherited, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    for (size_t index = 0; index < inherited_count; index++) inherited[index] = touched((size_t)size);
    return NULL;
}

/* free writes only to the heap's tables, whichever thread the block came from. */
TEST(a_worker_that_frees_copies_no_block) {
    for (size_t size = 32; size <= 8 * KIB; size *= 4) {
        doing("size %zu", size);
        load_blocks((void *)size);
        check_clean(in_child(free_a_tenth, 4 * MB));
        join_thread(start_thread(load_blocks, (void *)size));
        check_clean(in_child(free_a_tenth, 4 * MB));
    }
}
