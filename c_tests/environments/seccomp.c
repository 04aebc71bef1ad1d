/* In a sandbox that allows only memory calls, futex and the clock. */
#include "filter.h"

static void forbidden(int number, siginfo_t *call, void *context) {
    (void)number, (void)context;
    CHECK_THAT(false, "system call %d is not allowed", call->si_syscall);
}

static void *work_in_sandbox(void *seed) {
    /* The last four are for the test: to report, and for glibc to end a thread and the process. */
    const int allowed[] = {SYS_mmap, SYS_munmap,    SYS_mremap,        SYS_madvise, SYS_mprotect,
                           SYS_brk,  SYS_futex,     SYS_clock_gettime, SYS_write,   SYS_rt_sigprocmask,
                           SYS_exit, SYS_exit_group};
    sigaction(SIGSYS, &(struct sigaction){.sa_sigaction = forbidden, .sa_flags = SA_SIGINFO}, NULL);
    filter_calls(allowed, COUNT(allowed), SECCOMP_RET_ALLOW, SECCOMP_RET_TRAP);
    churn((size_t)seed, 3000, 19);
    chain_free(chain_up_to(KIB, 40 * MIB));
    free(must(realloc(touched(33 * MIB), 90 * MIB)));
    CHECK_NO_MEMORY(malloc(opaque_size(SIZE_MAX / 4)));
    malloc_trim(0);
    return NULL;
}

TEST_CHECKED_TOO(from_the_first_block_to_the_exit) { work_in_sandbox(NULL); }
TEST(in_threads_that_contend) { run_threads(4, work_in_sandbox); }

/* Answers with `action` to any flag of mmap that Linux 2.6 lacked, as Chromium's sandbox and WSL 1 do. */
static void allow_only_old_flags(uint32_t action) {
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_mmap, 0, 2),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[3])),
        BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, MAP_STACK << 1, 1, 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_RET | BPF_K, action),
    };
    install_filter(code, COUNT(code));
    size_t count = chain_up_to(KIB, 40 * MIB).count;
    CHECK_SIZES(count, ==, 40 * KIB);
    CHECK_SIZES(resident_bytes(), <, 60 * MIB);
    churn(1, 3000, 22);
}

TEST(where_new_flags_of_mmap_are_fatal) { allow_only_old_flags(SECCOMP_RET_TRAP); }
TEST(where_new_flags_of_mmap_are_unsupported) { allow_only_old_flags(SECCOMP_RET_ERRNO | EOPNOTSUPP); }
