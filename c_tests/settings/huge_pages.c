/* POLYMALLOC_THP, judged by what the heap asks the kernel for, since the kernel may have no huge page to
 * give. */
#include "harness.h"

/* Whether the mapping that holds `address` has this two-letter flag. */
static bool mapping_has(const void *address, const char *flag) {
    if (access("/sys/kernel/mm/transparent_hugepage/enabled", F_OK) != 0)
        skip("this kernel has no huge pages");
    FILE *maps = fopen("/proc/self/smaps", "r");
    CHECK(maps);
    char line[4096];
    bool inside = false;
    while (fgets(line, sizeof line, maps) && !(inside && strncmp(line, "VmFlags:", 8) == 0)) {
        size_t start, end;
        if (sscanf(line, "%zx-%zx ", &start, &end) == 2)
            inside = start <= (size_t)address && (size_t)address < end;
    }
    CHECK(inside);
    fclose(maps);
    return strstr(line, flag);
}

TEST(auto_asks_for_them_in_a_large_dense_heap) { CHECK(mapping_has(chain_up_to(256, 64 * MIB).head, " hg")); }

TEST(auto_spares_a_small_program) {
    CHECK(!mapping_has(touched(100), " hg"));
    CHECK_SIZES(resident_bytes(), <, 5 * MIB);
}

TEST_WITH(never_gets_none, "POLYMALLOC_THP=never") {
    CHECK(!mapping_has(chain_up_to(256, 64 * MIB).head, " hg"));
    CHECK(!mapping_has(touched(8 * MIB), " hg"));
    CHECK(!mapping_has(touched(64 * MIB), " hg"));
    CHECK_SIZES(proc_number("/proc/self/smaps_rollup", "AnonHugePages:"), ==, 0);
}
