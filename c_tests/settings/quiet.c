/* Without a setting that asks for it, the library prints nothing, opens no file and starts no thread. */
#include "filter.h"

HELPER(work) {
    const int forbidden[] = {SYS_open,  SYS_openat, SYS_openat2, SYS_creat,
                             SYS_write, SYS_writev, SYS_clone,   SYS_clone3};
    CHECK_SIZES(thread_count(), ==, 1);
    CHECK_THAT(dup(STDERR_FILENO) == 3, "a file was opened at start-up");
    filter_calls(forbidden, COUNT(forbidden), SECCOMP_RET_KILL_PROCESS, SECCOMP_RET_ALLOW);
    churn(1, 3000, 20);
    chain_free(chain_up_to(KIB, 64 * MIB));
    CHECK_NO_MEMORY(malloc(opaque_size(SIZE_MAX / 4)));
    malloc_trim(0);
}

static void start_with_three_files(size_t settings) {
    for (int file = 3; file < 256; file++) close(file);
    exec_helper("work", (const char *)settings);
}

TEST_CHECKED_TOO(by_default) { check_clean(in_child(start_with_three_files, (size_t)"")); }

TEST(with_settings_that_need_no_thread) {
    check_clean(in_child(start_with_three_files,
                         (size_t)"POLYMALLOC_LIMIT=1G;POLYMALLOC_THP=never;POLYMALLOC_PURGE_MS=0"));
}
