/* A program that replaces only the basic new and delete gets every other form through them. */
#include "operators.h"

#pragma GCC diagnostic ignored "-Wpragmas"
#pragma GCC diagnostic ignored "-Wsized-deallocation"

static long live[2];

/* The blocks start inside the heap's, so a form that bypasses these functions stops the program. */
static void *make_block(size_t size, size_t offset, bool aligned) {
    if (size == TOO_MUCH) throw std::bad_alloc();
    live[aligned]++;
    return must(memalign(offset, size + offset)) + offset;
}

static void drop_block(void *block, size_t offset, bool aligned) {
    live[aligned]--;
    free(opaque(block) - offset);
}

void *operator new(size_t size) { return make_block(size, 16, false); }
void *operator new(size_t size, std::align_val_t alignment) {
    return make_block(size, size_t(alignment), true);
}
void operator delete(void *block) noexcept { drop_block(block, 16, false); }
void operator delete(void *block, std::align_val_t alignment) noexcept {
    drop_block(block, size_t(alignment), true);
}

TEST(every_form_reaches_the_replacement) {
    for_each_pair([](const NewForm &make, const DeleteForm &drop) {
        void *block = make.call(100);
        CHECK(live[make.aligned] == 1 && live[!make.aligned] == 0);
        drop.call(block, 100);
        CHECK(live[0] == 0 && live[1] == 0);
    });
}

TEST(what_the_replacement_throws_reaches_the_caller_or_becomes_null) {
    for (const NewForm &form : NEW_FORMS) CHECK(fails_with<std::bad_alloc>(form));
}
