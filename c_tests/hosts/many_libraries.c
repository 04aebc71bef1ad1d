/* What we do for a library that is loaded does not grow with the number of those before it. */
#include "harness.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <link.h>
#include <sys/sendfile.h>

typedef int (*visitor)(struct dl_phdr_info *, size_t, void *);

struct walk {
    visitor visit;
    void *data;
};

static size_t objects_visited;
static int (*real_walk)(visitor, void *);

static int count_visit(struct dl_phdr_info *info, size_t size, void *walk) {
    objects_visited++;
    return ((struct walk *)walk)->visit(info, size, ((struct walk *)walk)->data);
}

int dl_iterate_phdr(visitor visit, void *data) {
    if (!real_walk) real_walk = dlsym(RTLD_NEXT, "dl_iterate_phdr");
    return real_walk(count_visit, &(struct walk){visit, data});
}

static int (*real_find)(void *, void *);

/* The other way in which we reach an object. Its second parameter's type is new in glibc 2.35. */
int count_find(void *address, void *found) __asm__("_dl_find_object");
int count_find(void *address, void *found) {
    objects_visited++;
    return real_find ? real_find(address, found) : -1;
}

static void need_find_object(void) {
    real_find = dlsym(RTLD_NEXT, "_dl_find_object");
    if (!real_find) skip("this takes glibc 2.35");
}

/* Loads a new copy of a library, and returns how many objects that had us look at. */
static size_t load_copy(const char *name, int mode) {
    static int copies;
    char path[4096];
    snprintf(path, sizeof path, "%s/copy-%d-%d.so", getenv("TEST_SCRATCH") ?: "/tmp", getpid(), copies++);
    int from = open(beside_program(name), O_RDONLY), to = open(path, O_WRONLY | O_CREAT | O_EXCL, 0700);
    CHECK(sendfile(to, from, NULL, GIB) > 0 && close(from) == 0 && close(to) == 0);
    objects_visited = 0;
    CHECK_THAT(dlopen(path, mode), "%s", dlerror());
    CHECK(unlink(path) == 0);
    return objects_visited;
}

static void check_cost_is_flat(const char *name, int mode) {
    need_find_object();
    load_copy(name, mode);
    size_t second = load_copy(name, mode);
    CHECK(second > 0 || strcmp(strategy(), "system") == 0);
    for (int count = 0; count < 200; count++) CHECK_SIZES(load_copy(name, mode), <=, second);
}

TEST(that_call_malloc) { check_cost_is_flat("trader_lazy.so", RTLD_LAZY); }
TEST(that_are_bound_deeply) { check_cost_is_flat("trader_now.so", RTLD_NOW | RTLD_DEEPBIND); }
TEST(that_have_course_names_of_their_own) { check_cost_is_flat("variables_7.so", RTLD_LAZY); }

static size_t load_bundle(const char *name) {
    objects_visited = 0;
    void *bundle = dlopen(beside_program(name), RTLD_LAZY);
    CHECK_THAT(bundle, "%s", dlerror());
    size_t visited = objects_visited;
    CHECK(((long (*)(void))dlsym(bundle, "answer"))() == 5 && dlclose(bundle) == 0);
    return visited;
}

/* Each bundle needs that many libraries, which all use its course names. */
TEST(that_come_with_one_dlopen) {
    need_find_object();
    size_t for_20 = load_bundle("bundle_20.so");
    CHECK_SIZES(load_bundle("bundle_80.so"), <=, 4 * for_20);
}
