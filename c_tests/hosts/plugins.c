/* A Rust plugin that has Polymalloc as its allocator, in a host on the system's. */
#include "harness.h"

#include <dlfcn.h>

static void *open_plugin(void) {
    void *plugin = dlopen(beside_program("plugin.so"), RTLD_NOW);
    CHECK_THAT(plugin, "%s", dlerror());
    return plugin;
}

static void *work(void *plugin) { return ((void (*)(void))dlsym(plugin, "work"))(), NULL; }
static char *leak(void *plugin, size_t size) { return ((char *(*)(size_t))dlsym(plugin, "leak"))(size); }

TEST_WITH(two_thousand_loads_leave_nothing_behind, "LD_PRELOAD=") {
    size_t resident = resident_bytes(), mappings = mapping_count();
    for (int load = 0; load < 2000; load++) {
        void *plugin = open_plugin();
        join_thread(start_thread(work, plugin));
        if (load % 2) work(plugin);
        CHECK(dlclose(plugin) == 0);
    }
    CHECK_SIZES(resident_bytes(), <, resident + 8 * MIB);
    CHECK_SIZES(mapping_count(), <, mappings + 50);
}

TEST_WITH(live_blocks_outlast_their_plugin, "LD_PRELOAD=") {
    FOR_EACH_SIZE(size) {
        void *plugin = open_plugin();
        char *block = leak(plugin, size);
        work(plugin);
        CHECK(dlclose(plugin) == 0 && all_bytes_are(block, size, 7));
    }
}

static void *work_for_ever(void *function) {
    for (;;) ((void (*)(void))function)();
    return NULL;
}

static void exit_while_working(size_t unused) {
    start_thread(work_for_ever, dlsym(open_plugin(), "work"));
    sleep_ms(5 + unused);
}

TEST_WITH(exit_leaves_the_heap_to_running_threads, "LD_PRELOAD=") {
    for (int round = 0; round < 10; round++) check_clean(in_child(exit_while_working, 0));
}

#ifdef __GLIBC__
static pthread_key_t keys[8];

static void *work_beside_keys(void *plugin) {
    for (size_t index = 0; index < COUNT(keys); index++) pthread_setspecific(keys[index], &keys[index]);
    churn(1, 100, 16);
    work(plugin);
    for (size_t index = 0; index < COUNT(keys); index++) CHECK(pthread_getspecific(keys[index]) == &keys[index]);
    return NULL;
}

/* Each namespace has a libc that numbers its keys from zero, but a thread has one table of values. */
static void use_namespace(void) {
    for (size_t index = 0; index < COUNT(keys); index++) CHECK(pthread_key_create(&keys[index], NULL) == 0);
    void *plugin = dlmopen(LM_ID_NEWLM, beside_program("plugin.so"), RTLD_NOW);
    CHECK_THAT(plugin, "%s", dlerror());
    for (int round = 0; round < 300; round++) join_thread(start_thread(work_beside_keys, plugin));
    CHECK_SIZES(resident_bytes(), <, 40 * MIB);
}

TEST(a_copy_in_another_namespace_leaves_ours_alone) { use_namespace(); }
TEST_WITH(a_copy_in_another_namespace_leaves_the_hosts_keys_alone, "LD_PRELOAD=") { use_namespace(); }
#endif
