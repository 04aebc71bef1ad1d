/* A program that replaces only new[] and delete[] gets the other array forms through them, and no more. */
#include "operators.h"

#pragma GCC diagnostic ignored "-Wpragmas"
#pragma GCC diagnostic ignored "-Wsized-deallocation"

static long live_arrays;

void *operator new[](size_t size) { return live_arrays++, malloc(size); }
void *operator new[](size_t size, std::align_val_t alignment) {
    return live_arrays++, memalign(size_t(alignment), size);
}
void operator delete[](void *block) noexcept { live_arrays--, free(block); }
void operator delete[](void *block, std::align_val_t) noexcept { live_arrays--, free(block); }

TEST(only_array_forms_reach_the_replacement) {
    for_each_pair([](const NewForm &make, const DeleteForm &drop) {
        void *block = make.call(100);
        CHECK(live_arrays == make.array);
        drop.call(block, 100);
        CHECK(live_arrays == 0);
    });
}
