/* C++ for a C program to open. */
#include "operators.h"

struct Refusal : std::bad_alloc {};

extern "C" bool every_form_fails_properly() {
    bool proper = true;
    for (const NewForm &form : NEW_FORMS) {
        std::set_new_handler(nullptr);
        proper &= fails_with<std::bad_alloc>(form);
        std::set_new_handler([] { throw Refusal(); });
        proper &= fails_with<Refusal>(form);
    }
    std::set_new_handler(nullptr);
    return proper;
}
