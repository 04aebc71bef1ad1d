/* The names that glibc's headers do not declare share one heap with malloc. */
#include "harness.h"

#include <dlfcn.h>

static void *symbol(const char *name) {
    void *address = dlsym(RTLD_DEFAULT, name);
    if (!address && strcmp(strategy(), "system") == 0) skip("the system allocator lacks a name");
    CHECK_THAT(address, "%s is missing", name);
    return address;
}

#define CALL(result, name, ...) ((result (*)(__VA_ARGS__))symbol(name))

TEST_CHECKED_TOO(libc_names_mix_with_the_plain_ones) {
    FOR_EACH_SIZE(size) {
        char *block = must(CALL(void *, "__libc_malloc", size_t)(size));
        stamp(block, size, 1);
        block = must(CALL(void *, "__libc_realloc", void *, size_t)(block, 2 * size));
        check_stamp(block, size, size, 1);
        free(block);
        block = must(CALL(void *, "__libc_calloc", size_t, size_t)(1, size));
        CHECK(all_bytes_are(block, size, 0));
        free(block);
        char *paged[] = {CALL(void *, "__libc_memalign", size_t, size_t)(PAGE, size),
                         CALL(void *, "__libc_valloc", size_t)(size),
                         CALL(void *, "__libc_pvalloc", size_t)(size)};
        for (size_t index = 0; index < COUNT(paged); index++) {
            CHECK(is_aligned(must(paged[index]), PAGE) && malloc_usable_size(paged[index]) >= size);
            free(paged[index]);
        }
    }
}

TEST_CHECKED_TOO(every_kind_of_free_frees) {
    for (int round = 0; round < 2000; round++) {
        size_t size = round % 2 ? 200 * KIB : 100;
        CALL(void, "__libc_free", void *)(touched(size));
        CALL(void, "cfree", void *)(touched(size));
        CALL(void, "free_sized", void *, size_t)(touched(size), size);
        CALL(void, "free_aligned_sized", void *, size_t,
             size_t)(memset(must(aligned_alloc(256, size)), 1, size), 256, size);
    }
    CALL(void, "free_sized", void *, size_t)(NULL, 0);
    CALL(void, "free_aligned_sized", void *, size_t, size_t)(NULL, 256, 0);
    CHECK_SIZES(peak_resident_bytes(), <, 150 * MIB);
}

TEST(mallopt_leaves_the_heap_working) {
    const int options[] = {M_MXFAST,   M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_THRESHOLD,
                           M_MMAP_MAX, M_ARENA_MAX,      12345};
    for (size_t index = 0; index < COUNT(options); index++) {
        int answer = mallopt(options[index], 1);
        CHECK(answer == 0 || answer == 1);
        churn(index, 500, 18);
    }
}
