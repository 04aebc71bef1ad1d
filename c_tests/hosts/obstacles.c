/* Something else is mapped where the heap would grow. While the kernel has memory elsewhere, malloc succeeds. */
#include "harness.h"

#include <fcntl.h>

static bool occupy(size_t address, size_t size) {
    void *mapped = mmap((void *)address, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (mapped != MAP_FAILED && mapped != (void *)address) munmap(mapped, size);
    return mapped == (void *)address;
}

static size_t heap_address(void) { return (size_t)touched(100); }

static void reserve_all_above(void) {
    size_t address = heap_address() / (2 * MIB) * 2 * MIB;
    for (int tries = 0; !occupy(address += 2 * MIB, 16 * GIB); tries++) CHECK(tries < 100);
}

/* Puts a page on each side of every mapping near the heap, if `which` has the bit of its turn. */
static void wall_in(unsigned which) {
    need_real_machine();
    static char maps[1 << 16];
    size_t heap = heap_address(), length = 0, start, end;
    int file = open("/proc/self/maps", O_RDONLY);
    for (ssize_t more; (more = read(file, maps + length, sizeof maps - 1 - length)) > 0;) length += more;
    close(file);
    int walls = 0;
    for (char *line = maps; line < maps + length; line = strchr(line, '\n') + 1) {
        CHECK(sscanf(line, "%zx-%zx", &start, &end) == 2);
        if (labs((long)(start - heap)) > (long)(1024 * GIB)) continue;
        if (which & 1) walls += occupy(start - PAGE, PAGE);
        if (which & 2) walls += occupy(end, PAGE);
    }
    CHECK(walls > 0);
}

static void *use_heap(void *seed) { return churn((size_t)seed, 2000, 22), NULL; }

static void free_twice(size_t size) {
    char *block = must(malloc(size));
    free(block);
    free(opaque(block));
}

static void check_heap_is_as_ever(void) {
    size_t mappings = mapping_count();
    struct chain chain = chain_up_to(200, 160 * MIB);
    CHECK_SIZES(chain.count, >=, 160 * MIB / 200);
    CHECK_SIZES(mapping_count(), <, mappings + 200);
    CHECK_SIZES(resident_bytes(), <, (getenv("POLYMALLOC_CHECK") ? 480 : 240) * MIB);
    run_threads(3, use_heap);
    for (size_t alignment = 64 * KIB; alignment <= 32 * MIB; alignment *= 2)
        CHECK(is_aligned(must(memalign(alignment, MIB)), alignment));
    if (strcmp(strategy(), "system") == 0) return;
    CHECK_SIZES(mallinfo2().uordblks, >=, 160 * MIB);
    CHECK(strstr(in_child(free_twice, 3000).output, "double free"));
    CHECK(strstr(in_child(free_twice, MIB).output, "double free"));
    if (getenv("POLYMALLOC_CHECK")) return;
    chain_free(chain);
    malloc_trim(0);
    CHECK_SIZES(resident_bytes(), <, 16 * MIB);
}

TEST_CHECKED_TOO(a_large_reservation_above_it) {
    reserve_all_above();
    check_heap_is_as_ever();
}

TEST(a_page_below_each_of_its_tables) {
    wall_in(1);
    check_heap_is_as_ever();
}

TEST(a_page_above_each_of_its_tables) {
    wall_in(2);
    check_heap_is_as_ever();
}

TEST(pages_here_and_there) {
    size_t heap = heap_address() / PAGE * PAGE;
    for (uint64_t seed = 1, count = 0; count < 60; count++) occupy(heap + next_random(&seed) % (400 * MIB) / PAGE * PAGE, PAGE);
    check_heap_is_as_ever();
}

TEST(small_blocks_get_the_last_pages_of_a_limit) {
    reserve_all_above();
    limit_address_space(20 * MIB);
    CHECK_SIZES(chain_up_to(1000, GIB).count, >, 10 * KIB);
    CHECK(mmap(NULL, 256 * KIB, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == MAP_FAILED);
}
