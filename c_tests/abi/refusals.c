/* A request that overflows, or that the kernel would refuse, is null with ENOMEM and harms nothing. */
#include "harness.h"

#include <sys/sysinfo.h>

static void check_refused(size_t size) {
    doing("size %#zx", size = opaque_size(size));
    void *untouched = &untouched;
    CHECK_NO_MEMORY(malloc(size));
    CHECK_NO_MEMORY(calloc(1, size));
    CHECK_NO_MEMORY(realloc(NULL, size));
    CHECK_NO_MEMORY(aligned_alloc(64, size));
    CHECK_NO_MEMORY(memalign(GIB, size));
    CHECK_NO_MEMORY(valloc(size));
    CHECK_NO_MEMORY(pvalloc(size));
    errno = 0;
    CHECK(posix_memalign(&untouched, PAGE, size) == ENOMEM && errno == ENOMEM && untouched == &untouched);
    for (size_t index = 0; index < COUNT(SIZES); index++) {
        char *block = must(malloc(SIZES[index]));
        size_t stamped = SIZES[index] < MIB ? SIZES[index] : MIB;
        stamp(block, stamped, size);
        CHECK_NO_MEMORY(realloc(opaque(block), size));
        check_stamp(block, stamped, stamped, size);
        free(block);
    }
}

TEST_CHECKED_TOO(a_size_beyond_the_address_space) {
    const size_t short_by[] = {0, 1, 15, 16, 32, 64, PAGE - 1, PAGE, 64 * KIB, 2 * MIB, GIB};
    for (size_t index = 0; index < COUNT(short_by); index++) check_refused(SIZE_MAX - short_by[index]);
    for (unsigned bits = 57; bits < 64; bits += 3) check_refused(((size_t)1 << bits) + 16);
    check_refused(SIZE_MAX / 2);
    check_refused((size_t)1 << 48);
    CHECK_SIZES(peak_resident_bytes(), <, 200 * MIB);
}

TEST_CHECKED_TOO(a_size_beyond_the_machine) {
    struct sysinfo machine;
    CHECK(sysinfo(&machine) == 0);
    size_t size = 4 * (machine.totalram + machine.totalswap) * machine.mem_unit;
    if (mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != MAP_FAILED)
        size = (size_t)1 << 47; /* This kernel overcommits without limit, but has no such room. */
    check_refused(size);
}

TEST_CHECKED_TOO(an_alignment_beyond_the_address_space) {
    for (unsigned bits = 48; bits < 64; bits++) CHECK_NO_MEMORY(memalign((size_t)1 << bits, 16));
}

TEST_CHECKED_TOO(a_product_that_overflows) {
    const size_t factors[][2] = {
        {SIZE_MAX, 2}, {SIZE_MAX / 2 + 2, 2}, {4 * GIB, 4 * GIB}, {SIZE_MAX, SIZE_MAX}};
    char *block = must(malloc(100));
    stamp(block, 100, 1);
    for (size_t index = 0; index < 2 * COUNT(factors); index++) {
        size_t count = opaque_size(factors[index / 2][index % 2]), size = factors[index / 2][1 - index % 2];
        CHECK_NO_MEMORY(calloc(count, size));
        CHECK_NO_MEMORY(reallocarray(opaque(block), count, size));
    }
    check_stamp(block, 100, 100, 1);
    free(block);
}
