/* Opened libraries that have course names of their own, and the course allocators across fork. */
#include "harness.h"

#include <dlfcn.h>
#include <stdatomic.h>

static void *opened(const char *name, int mode) {
    void *library = dlopen(beside_program(name), mode);
    CHECK_THAT(library, "%s", dlerror());
    return library;
}

#define CALL(library, result, name, ...) ((result (*)(__VA_ARGS__))dlsym(library, name))

TEST(each_library_keeps_its_variables) {
    void *first = opened("variables_5.so", RTLD_NOW), *second = opened("variables_7.so", RTLD_LAZY);
    CHECK(CALL(first, long, "answer", void)() == 5 && CALL(second, long, "answer", void)() == 7);
    CHECK(*(int *)dlsym(first, "mymalloc") == 6 && *(int *)dlsym(second, "mymalloc") == 8);
}

/* So a call costs what it does without us. */
TEST(a_librarys_calls_go_straight_to_its_own) {
    void *library = opened("variables_5.so", RTLD_NOW);
    CHECK(CALL(library, void *, "own_xmalloc", void)() == dlsym(library, "xmalloc"));
}

TEST(a_library_without_start_files_keeps_its_functions) {
    void *library = opened("variables_bare.so", RTLD_NOW);
    CHECK(CALL(library, long, "tail_call", long)(1) == 10);
    CHECK(CALL(library, long, "answer", void)() == 9);
}

/* We hear of the two at once, but they did not come together. */
TEST(the_library_after_one_that_calls_nothing_keeps_its_own) {
    void *bare = opened("variables_idle.so", RTLD_NOW), *next = opened("variables_7.so", RTLD_LAZY);
    CHECK(CALL(next, long, "answer", void)() == 7 && CALL(bare, long, "tail_call", long)(1) == 10);
}

static char tree[64] __attribute__((aligned(8))), bitmap[128], memory[32 << 8];

/* Found before the threads start, because dlsym takes a lock of its own. */
static void *(*my_malloc)(int), *(*xmalloc)(int), *(*mymalloc)(size_t), *(*tree_malloc)(void *, int),
    *(*fit_malloc)(size_t, const char *, int);
static void (*my_free)(void *), (*xfree)(void *), (*myfree)(void *), (*tree_free)(void *, void *),
    (*fit_free)(void *, const char *, int);

static void *given(void *block) {
    CHECK(block && block != (void *)-1);
    return block;
}

static void use_allocator(size_t which) {
    switch (which) {
    case 0: my_free(given(my_malloc(10))); break;
    case 1: xfree(given(xmalloc(10))); break;
    case 2: myfree(given(mymalloc(10))); break;
    case 3: tree_free(tree, given(tree_malloc(tree, 10))); break;
    default: fit_free(given(fit_malloc(10, "", 0)), "", 0);
    }
}

static atomic_bool done;

static void *keep_using(void *which) {
    while (!done) use_allocator((size_t)which % 5);
    return NULL;
}

TEST(all_five_work_in_the_child_of_a_threaded_parent) {
    if (strcmp(strategy(), "system") == 0) skip("this is about the library");
#define FIND(variable, name) CHECK((variable = dlsym(RTLD_DEFAULT, name)))
    FIND(my_malloc, "my_malloc"), FIND(my_free, "my_free"), FIND(xmalloc, "xmalloc"), FIND(xfree, "xfree");
    FIND(mymalloc, "mymalloc"), FIND(myfree, "myfree");
    FIND(tree_malloc, "BuddyAllocator_malloc"), FIND(tree_free, "BuddyAllocator_free");
    FIND(fit_malloc, "first_fit_malloc"), FIND(fit_free, "first_fit_free");
    CALL(RTLD_DEFAULT, void, "my_setup", int, int, void *)(1, MIB, NULL);
    CHECK(CALL(RTLD_DEFAULT, int, "BuddyAllocator_init", void *, int, char *, int, char *,
               int)(tree, 8, bitmap, sizeof bitmap, memory, 32) == 0);
    pthread_t threads[10];
    for (size_t index = 0; index < COUNT(threads); index++) threads[index] = start_thread(keep_using, (void *)index);
    for (int round = 0; round < 20; round++) {
        pid_t child = fork();
        if (child == 0) {
            alarm(20);
            for (size_t which = 0; which < 5; which++) use_allocator(which);
            _exit(0);
        }
        check_exits_cleanly(child);
    }
    done = true;
    for (size_t index = 0; index < COUNT(threads); index++) join_thread(threads[index]);
}
