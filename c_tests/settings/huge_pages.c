/* POLYMALLOC_THP, judged by what the heap asks the kernel for, since the kernel may have no huge page to
 * give. */
#include "../memory/measures.h"

#include <sys/prctl.h>

#ifndef PR_SET_THP_DISABLE
#define PR_SET_THP_DISABLE 41
#endif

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
    CHECK_SIZES(huge_bytes(), ==, 0);
}

TEST(auto_follows_a_program_that_starts_to_fill_its_buffers) {
    char *block = NULL;
    for (int count = 0; count < 300; count++) *(block = must(malloc(96 * KIB))) = 1;
    CHECK(!mapping_has(block, " hg"));
    for (int count = 0; count < 400; count++) block = memset(must(malloc(96 * KIB)), 1, 96 * KIB);
    CHECK(mapping_has(block, " hg"));
}

TEST_WITH(always_asks_for_them_whatever_is_written, "POLYMALLOC_THP=always") {
    FOR_EACH_SIZE(size) {
        for (int count = 0; count < 4; count++) CHECK(mapping_has(must(malloc(size)) + size / 2, " hg"));
        CHECK(mapping_has(must(calloc(size, 1)) + size / 2, " hg"));
    }
}

HELPER(gets_none) {
    chain_up_to(256, 48 * MIB);
    for (int round = 0; round < 3; round++) chain_free(chain_up_to(12 * MIB, 48 * MIB));
    touched(12 * MIB);
    touched(48 * MIB);
    CHECK_SIZES(huge_bytes(), ==, 0);
}

TEST(a_process_that_has_turned_them_off_gets_none) {
    if (prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0) != 0) skip("this kernel cannot turn huge pages off for a process");
    check_clean(spawn("gets_none", ""));
    check_clean(spawn("gets_none", "POLYMALLOC_THP=always"));
}
