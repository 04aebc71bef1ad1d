/* The operators in a C program, whose C++ runtime comes late or never. */
#include "harness.h"

#include <dlfcn.h>

static void *operator(const char *name) {
    void *address = dlsym(RTLD_DEFAULT, name);
    if (!address && strcmp(strategy(), "system") == 0) skip("the system allocator has no operators");
    CHECK(address && !dlsym(RTLD_DEFAULT, "__cxa_throw"));
    return address;
}

TEST(a_runtime_opened_locally_gets_its_handler_and_its_exception) {
    void *plugin = dlopen(beside_program("plugin.so"), RTLD_NOW | RTLD_LOCAL);
    CHECK_THAT(plugin, "%s", dlerror());
    CHECK(!dlsym(RTLD_DEFAULT, "__cxa_throw"));
    bool (*fails_properly)(void) = dlsym(plugin, "every_form_fails_properly");
    CHECK(fails_properly());
    limit_address_space(100 * MIB);
    for (size_t size = MIB; size >= 16; size /= 2) chain_up_to(size, GIB);
    CHECK(fails_properly());
}

TEST(nothrow_new_needs_no_runtime) {
    void *(*new_nothrow)(size_t, const void *) = operator("_ZnamRKSt9nothrow_t");
    free(must(new_nothrow(100, "")));
    CHECK(new_nothrow(SIZE_MAX / 4, "") == NULL);
}

static void call_new(size_t function) { ((void *(*)(size_t))function)(SIZE_MAX / 4); }

TEST(throwing_new_without_a_runtime_says_so_and_aborts) {
    struct ending ending = in_child(call_new, (size_t)operator("_Znwm"));
    CHECK(WIFSIGNALED(ending.status) && WTERMSIG(ending.status) == SIGABRT);
    CHECK(strstr(ending.output, "polymalloc: operator new: out of memory"));
}
