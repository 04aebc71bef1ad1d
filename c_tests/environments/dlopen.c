/* Opened by a program that already runs on the system allocator. */
#include "harness.h"

#include <dlfcn.h>

static void *(*its_malloc)(size_t);
static void (*its_free)(void *);
static pthread_barrier_t together;

static void *open_library(int scope) {
    if (!*getenv("TEST_LIBRARY")) skip("this is about the library");
    void *library = dlopen(getenv("TEST_LIBRARY"), RTLD_NOW | scope);
    CHECK_THAT(library, "%s", dlerror());
    its_malloc = dlsym(library, "malloc");
    its_free = dlsym(library, "free");
    const char *(*its_strategy)(void) = dlsym(library, "polymalloc_strategy"),
               *wanted = getenv("POLYMALLOC_STRATEGY");
    CHECK(its_malloc != malloc && strcmp(its_strategy(), wanted ? wanted : "bucket") == 0);
    return library;
}

static void use_both_heaps(size_t seed) {
    FOR_EACH_SIZE(size) {
        char *its = must(its_malloc(size)), *systems = must(malloc(size));
        stamp(its, size, seed);
        free(systems);
        check_stamp(its, size, size, seed);
        its_free(its);
    }
}

static void *use_once_open(void *seed) {
    pthread_barrier_wait(&together);
    use_both_heaps((size_t)seed);
    pthread_barrier_wait(&together);
    pthread_barrier_wait(&together);
    return NULL;
}

/* The thread starts before the library is opened, and ends after it is closed. */
static void open_use_and_close(int scope) {
    pthread_barrier_init(&together, NULL, 2);
    pthread_t thread = start_thread(use_once_open, NULL);
    void *library = open_library(scope);
    pthread_barrier_wait(&together);
    check_clean(in_child(use_both_heaps, 1));
    pthread_barrier_wait(&together);
    CHECK(dlclose(library) == 0);
    pthread_barrier_wait(&together);
    join_thread(thread);
    open_library(scope);
    use_both_heaps(2);
}

TEST_WITH(the_rarer_names_take_either_heaps_blocks, "LD_PRELOAD=") {
    void *library = open_library(RTLD_LOCAL);
    void *(*resize)(void *, size_t, size_t) = dlsym(library, "reallocarray");
    void (*release)(void *, size_t) = dlsym(library, "free_sized");
    FOR_EACH_SIZE(size) {
        its_free(must(resize(its_malloc(size), 2, size)));
        free(must(resize(malloc(size), 2, size)));
        release(its_malloc(size), size);
        release(malloc(size), size);
    }
}

TEST_WITH(locally, "LD_PRELOAD=") { open_use_and_close(RTLD_LOCAL); }
TEST_WITH(globally, "LD_PRELOAD=") { open_use_and_close(RTLD_GLOBAL); }

/* The loader allocates each thread's storage for a library that came late, and frees it as the thread ends.
 */
static void *use_late_storage(void *touch) { return ((void (*)(void))touch)(), NULL; }

TEST_CHECKED_TOO(other_libraries_come_and_go) {
    for (int round = 0; round < 50; round++) {
        void *library = dlopen(beside_program("thread_storage.so"), RTLD_NOW);
        CHECK_THAT(library, "%s", dlerror());
        join_thread(start_thread(use_late_storage, dlsym(library, "touch_storage")));
        use_late_storage(dlsym(library, "touch_storage"));
        CHECK(dlclose(library) == 0);
    }
}

static void *use_and_outlive(void *use) {
    ((void (*)(void))use)();
    pthread_barrier_wait(&together);
    pthread_barrier_wait(&together);
    return NULL;
}

TEST_WITH(a_plugin_with_the_archive_inside_may_be_closed, "LD_PRELOAD=") {
    void *plugin = dlopen(beside_program("embedding.so"), RTLD_NOW);
    CHECK_THAT(plugin, "%s", dlerror());
    pthread_barrier_init(&together, NULL, 2);
    pthread_t thread = start_thread(use_and_outlive, dlsym(plugin, "use_own_heap"));
    pthread_barrier_wait(&together);
    CHECK(dlclose(plugin) == 0);
    pthread_barrier_wait(&together);
    join_thread(thread);
    pid_t child = fork();
    if (child == 0) _exit(0);
    check_exits_cleanly(child);
}
