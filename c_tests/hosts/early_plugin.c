/* A plugin that a library's constructor has opened with RTLD_DEEPBIND. */
#include "harness.h"

#include <dlfcn.h>

extern void *early_plugin;

TEST(shares_the_heap_though_an_older_library_started_first) {
    CHECK(early_plugin);
    free(must(((void *(*)(void *))dlsym(early_plugin, "trade"))(must(malloc(100)))));
}
