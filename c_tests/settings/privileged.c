/* A set-uid program ignores all settings. The loader ignores LD_PRELOAD there, so this one is linked. */
#include "harness.h"

#include <sys/auxv.h>

HELPER(privileged) {
    CHECK(getauxval(AT_SECURE));
    CHECK(strcmp(strategy(), "bucket") == 0);
    chain_free(chain_up_to(KIB, 8 * MIB));
    free(touched(8 * MIB));
    CHECK_SIZES(thread_count(), ==, 1);
}

/* The kernel treats a program as set-uid whenever it starts with two different user ids, so no such file is
 * made. */
static void start_privileged(size_t other_user) {
    if (setresuid(other_user, -1, -1) != 0) _exit(77);
    exec_helper("privileged",
                "POLYMALLOC_STRATEGY=pool;POLYMALLOC_LIMIT=1M;POLYMALLOC_PURGE_MS=10;POLYMALLOC_THP=bad;"
                "POLYMALLOC_STATS=1");
}

TEST(ignores_all_settings) {
    struct ending ending = in_child(start_privileged, 65534);
    if (WIFEXITED(ending.status) && WEXITSTATUS(ending.status) == 77)
        skip("only root can change its user id");
    check_clean(ending);
}
