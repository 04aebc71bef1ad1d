/* Two copies of the library in one process. The program is also built with the archive inside it. */
#include "harness.h"

#include <dlfcn.h>
#include <glob.h>

static char settings[3 * 4096], report[4096];

/* How many files the helper's copies write. */
static size_t reports_of(const char *helper) {
    if (!*getenv("TEST_LIBRARY")) skip("this is about the library");
    snprintf(report, sizeof report, "%s/copies-%d.json", getenv("TEST_SCRATCH"), getpid());
    snprintf(settings, sizeof settings, "LD_PRELOAD=%s;POLYMALLOC_REPORT=%s", getenv("TEST_LIBRARY"), report);
    check_clean(spawn(helper, settings));
    glob_t found;
    snprintf(settings, sizeof settings, "%s*", report);
    CHECK(glob(settings, 0, NULL, &found) == 0);
    return found.gl_pathc;
}

HELPER(hold_memory) { touched(9 * MIB); }

TEST(a_copy_that_served_nothing_writes_no_report) {
    CHECK_SIZES(reports_of("hold_memory"), ==, 1);
    CHECK_SIZES(proc_number(report, "\"in_use\":"), >=, 9 * MIB);
}

HELPER(hold_memory_and_use_a_plugin) {
    hold_memory();
    void *plugin = dlopen(beside_program("../environments/embedding.so"), RTLD_NOW);
    CHECK_THAT(plugin, "%s", dlerror());
    ((void (*)(void))dlsym(plugin, "use_own_heap"))();
}

TEST(a_plugin_with_its_own_heap_has_its_own_report) {
    CHECK_SIZES(reports_of("hold_memory_and_use_a_plugin"), ==, 2);
    CHECK_SIZES(proc_number(report, "\"in_use\":"), >=, 9 * MIB);
    CHECK_SIZES(proc_number(strcat(report, ".embedding.so"), "\"in_use\":"), <, MIB);
}
