/* Plugins that are opened with RTLD_DEEPBIND, and so look for malloc in their own libraries first. */
#include "harness.h"

#include <dlfcn.h>

/* musl has no such flag, so there these are ordinary plugins. */
#ifndef RTLD_DEEPBIND
#define RTLD_DEEPBIND 0
#endif

static void *opened(const char *name, int mode) {
    void *plugin = dlopen(beside_program(name), mode | RTLD_DEEPBIND);
    CHECK_THAT(plugin, "%s", dlerror());
    return plugin;
}

static void trade_with(const char *name, int mode) {
    for (int round = 0; round < 3; round++) {
        void *plugin = opened(name, mode), **first_block = dlsym(plugin, "first_block");
        free(must(((void *(*)(void *))dlsym(plugin, "trade"))(must(malloc(100)))));
        free(*first_block);
        *first_block = NULL;
        CHECK(dlclose(plugin) == 0);
    }
}

TEST_CHECKED_TOO(a_lazy_plugin_shares_the_heap) { trade_with("trader_lazy.so", RTLD_LAZY | RTLD_GLOBAL); }
TEST_CHECKED_TOO(a_sealed_plugin_shares_the_heap) { trade_with("trader_now.so", RTLD_NOW); }

TEST(a_plugin_that_links_another_allocator_keeps_it) {
    void *plugin = opened("trader_allocator.so", RTLD_LAZY);
    CHECK(*(long *)dlsym(plugin, "foreign_blocks") == (RTLD_DEEPBIND ? 1 : 0));
}
