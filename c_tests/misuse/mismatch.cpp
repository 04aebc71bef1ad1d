/* Under POLYMALLOC_CHECK=full, a block that is released by the wrong call gets one warning, and the program goes on. */
#include "misuse.h"

#include <initializer_list>
#include <new>

extern "C" void free_sized(void *, size_t) __attribute__((weak));
extern "C" void free_aligned_sized(void *, size_t, size_t) __attribute__((weak));

static constexpr std::align_val_t WIDE{128};

static void check_one_warning(void (*commit)(size_t), const char *call, const char *mismatch) {
    struct ending ending = in_child(commit, 3);
    CHECK_THAT(ending.status == 0, "wait status %#x: %s", ending.status, ending.output);
    check_matches(&ending,
                  "^polymalloc: warning: %s\\(0x[0-9a-f]+\\): mismatched %s \\(block of 40 bytes\\)\n"
                  "  The block .*\n  Found in thread .*\n  Allocated in thread ",
                  call, mismatch);
    CHECK_THAT(!strstr(ending.output + 1, "polymalloc: "), "a second warning: %s", ending.output);
}

#define MISMATCH(name, allocation, release, call, mismatch)                                                  \
    static void commit_##name(size_t times) {                                                                \
        while (times--) {                                                                                    \
            void *block = opaque(allocation);                                                                \
            release;                                                                                         \
        }                                                                                                    \
    }                                                                                                        \
    TEST_WITH(name, "POLYMALLOC_CHECK=full") { check_one_warning(commit_##name, call, mismatch); }

#define ARRAY "\\[\\]"

MISMATCH(free_of_new, operator new(40), free(block), "free", "free of a block from new")
MISMATCH(free_of_an_array, operator new[](40), free(block), "free", "free of a block from new" ARRAY)
MISMATCH(free_of_a_nothrow_array, operator new[](40, std::nothrow), free(block), "free",
         "free of a block from new" ARRAY)
MISMATCH(realloc_of_new, operator new(40), free(realloc(block, 400)), "realloc", "free of a block from new")
MISMATCH(delete_of_malloc, malloc(40), operator delete(block), "delete", "delete of a block from malloc")
MISMATCH(delete_of_an_array, operator new[](40), operator delete(block), "delete",
         "delete of a block from new" ARRAY)
MISMATCH(array_delete_of_malloc, malloc(40), operator delete[](block), "delete" ARRAY,
         "delete" ARRAY " of a block from malloc")
MISMATCH(array_delete_of_new, operator new(40), operator delete[](block), "delete" ARRAY,
         "delete" ARRAY " of a block from new")
MISMATCH(size_in_delete, operator new(40), operator delete(block, 8), "delete", "size of 8 bytes")
MISMATCH(size_in_array_delete, operator new[](40), operator delete[](block, 41), "delete" ARRAY, "size of 41 bytes")
MISMATCH(size_in_aligned_delete, operator new(40, WIDE), operator delete(block, 8, WIDE), "delete",
         "size of 8 bytes")
MISMATCH(size_in_aligned_array_delete, operator new[](40, WIDE), operator delete[](block, 8, WIDE), "delete" ARRAY,
         "size of 8 bytes")
MISMATCH(size_in_free_sized, malloc(40), free_sized(block, 39), "free", "size of 39 bytes")
MISMATCH(size_in_free_aligned_sized, aligned_alloc(8, 40), free_aligned_sized(block, 8, 48), "free",
         "size of 48 bytes")
MISMATCH(alignment, operator new(40, WIDE), operator delete(block), "delete", "alignment")

static void pair_every_form(size_t size) {
    operator delete(opaque(operator new(size)));
    operator delete(opaque(operator new(size)), size);
    operator delete(opaque(operator new(size, std::nothrow)), std::nothrow);
    operator delete(opaque(operator new(size, WIDE)), WIDE);
    operator delete(opaque(operator new(size, WIDE)), size, WIDE);
    operator delete(opaque(operator new(size, WIDE, std::nothrow)), WIDE, std::nothrow);
    operator delete[](opaque(operator new[](size)));
    operator delete[](opaque(operator new[](size)), size);
    operator delete[](opaque(operator new[](size, std::nothrow)), std::nothrow);
    operator delete[](opaque(operator new[](size, WIDE)), WIDE);
    operator delete[](opaque(operator new[](size, WIDE)), size, WIDE);
    operator delete[](opaque(operator new[](size, WIDE, std::nothrow)), WIDE, std::nothrow);
    free_sized(realloc(malloc(1), size + 1), size + 1);
    free_aligned_sized(aligned_alloc(256, 256 * size), 256, 256 * size);
    operator delete(opaque(nullptr), size);
    free_sized(nullptr, size);
}

TEST_CHECKED_TOO(is_not_seen_in_any_correct_pair) {
    for (size_t size : {0, 40, 70000}) check_clean(in_child(pair_every_form, size));
}

TEST(is_not_looked_for_by_default) { check_clean(in_child(commit_free_of_an_array, 1)); }
