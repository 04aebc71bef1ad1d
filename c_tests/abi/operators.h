/* The forms of operator new and delete as tables, so that a test can try them all. */
#ifndef OPERATORS_H
#define OPERATORS_H

#include "harness.h"

#include <new>

constexpr std::align_val_t WIDE{4096};
constexpr size_t TOO_MUCH = SIZE_MAX / 4;

struct NewForm {
    bool array, aligned, nothrow;
    void *(*call)(size_t);
};

static const NewForm NEW_FORMS[] = {
    {false, false, false, [](size_t size) { return operator new(size); }},
    {true, false, false, [](size_t size) { return operator new[](size); }},
    {false, true, false, [](size_t size) { return operator new(size, WIDE); }},
    {true, true, false, [](size_t size) { return operator new[](size, WIDE); }},
    {false, false, true, [](size_t size) { return operator new(size, std::nothrow); }},
    {true, false, true, [](size_t size) { return operator new[](size, std::nothrow); }},
    {false, true, true, [](size_t size) { return operator new(size, WIDE, std::nothrow); }},
    {true, true, true, [](size_t size) { return operator new[](size, WIDE, std::nothrow); }},
};

struct DeleteForm {
    bool array, aligned;
    void (*call)(void *, size_t);
};

[[maybe_unused]] static const DeleteForm DELETE_FORMS[] = {
    {false, false, [](void *block, size_t) { operator delete(block); }},
    {false, false, [](void *block, size_t size) { operator delete(block, size); }},
    {false, false, [](void *block, size_t) { operator delete(block, std::nothrow); }},
    {true, false, [](void *block, size_t) { operator delete[](block); }},
    {true, false, [](void *block, size_t size) { operator delete[](block, size); }},
    {true, false, [](void *block, size_t) { operator delete[](block, std::nothrow); }},
    {false, true, [](void *block, size_t) { operator delete(block, WIDE); }},
    {false, true, [](void *block, size_t size) { operator delete(block, size, WIDE); }},
    {false, true, [](void *block, size_t) { operator delete(block, WIDE, std::nothrow); }},
    {true, true, [](void *block, size_t) { operator delete[](block, WIDE); }},
    {true, true, [](void *block, size_t size) { operator delete[](block, size, WIDE); }},
    {true, true, [](void *block, size_t) { operator delete[](block, WIDE, std::nothrow); }},
};

/* Calls `visit` with each form of new and each form of delete that may follow it. */
template <typename Visit> void for_each_pair(Visit visit) {
    for (const NewForm &make : NEW_FORMS)
        for (const DeleteForm &drop : DELETE_FORMS)
            if (make.array == drop.array && make.aligned == drop.aligned) {
                doing("new form %td, delete form %td", &make - NEW_FORMS, &drop - DELETE_FORMS);
                visit(make, drop);
            }
}

/* Whether a request that must fail does so in its form's way: with null, or by throwing an `Expected`. */
template <typename Expected> bool fails_with(const NewForm &form) {
    try {
        return form.call(TOO_MUCH) == nullptr && form.nothrow;
    } catch (const Expected &) {
        return !form.nothrow;
    }
}

#endif
