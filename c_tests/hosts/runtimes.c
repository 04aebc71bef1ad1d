/* Two plugins of a C program, each with a C++ runtime of its own. */
#include "harness.h"

#include <dlfcn.h>

TEST(a_failed_new_uses_the_callers_handler_and_exception) {
    void *plugins[] = {dlopen(beside_program("runtime_1.so"), RTLD_NOW), dlopen(beside_program("runtime_2.so"), RTLD_NOW)};
    CHECK_THAT(plugins[0] && plugins[1], "%s", dlerror());
    for (size_t turn = 0; turn < 4; turn++)
        CHECK(((bool (*)(void))dlsym(plugins[turn % 2], "every_form_fails_properly"))());
}
