/* A program that never names the class still catches it, though a static link then leaves the class out. */
#include "harness.h"

#include <exception>

TEST(bad_alloc_is_caught_as_an_exception) {
    try {
        opaque(operator new(opaque_size(SIZE_MAX / 4)));
        CHECK(false);
    } catch (const std::exception &error) {
        CHECK(strcmp(error.what(), "std::bad_alloc") == 0);
    }
}
