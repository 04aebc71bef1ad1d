/* When someone else's malloc wins, no other name takes a block to our heap, or from it.
 * The program has parts/allocator.c inside it. */
#include "../abi/operators.h"

#include <dlfcn.h>

template <typename Type> static Type *symbol(const char *name) {
    void *address = dlsym(RTLD_DEFAULT, name);
    if (!address && strcmp(strategy(), "system") == 0) skip("the system allocator lacks a name");
    CHECK_THAT(address, "%s is missing", name);
    return reinterpret_cast<Type *>(address);
}

TEST(the_rarer_c_names_end_in_it) {
    volatile long &live = *symbol<long>("foreign_blocks");
    long before = live;
    auto resize = symbol<void *(void *, size_t, size_t)>("reallocarray");
    char *text = must(resize(strdup("grown"), 10, 10));
    CHECK(strcmp(text, "grown") == 0 && live == before + 1);
    CHECK(malloc_usable_size(text) <= 100);
    CHECK_NO_MEMORY(resize(text, SIZE_MAX / 2, 3));
    symbol<void(void *, size_t)>("free_sized")(text, 100);
    symbol<void(void *, size_t, size_t)>("free_aligned_sized")(aligned_alloc(64, 64), 64, 64);
    symbol<void(void *)>("cfree")(resize(nullptr, 1, 1));
    CHECK(live == before);
}

TEST(every_operator_ends_in_it) {
    volatile long &live = *symbol<long>("foreign_blocks");
    for_each_pair([&](const NewForm &make, const DeleteForm &drop) {
        long before = live;
        void *block = must(make.call(100));
        CHECK(live == before + 1 && (!make.aligned || is_aligned(block, size_t(WIDE))));
        drop.call(block, 100);
        CHECK(live == before);
    });
    for (const NewForm &form : NEW_FORMS) CHECK(fails_with<std::bad_alloc>(form));
}
