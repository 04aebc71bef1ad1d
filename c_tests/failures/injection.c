/* Each system call of a workload fails in turn: the result is ENOMEM or success, and never a crash, lost data
 * or a dirty calloc. The workload runs in a child, whose calls stop for this process to decide on. */
#include "filter.h"

#include <sys/ptrace.h>
#include <sys/user.h>

static struct plan {
    int call, error;
    /* Calls from `first` up to `last` fail, counted from 1, until the workload declares the outage `over`. */
    size_t first, last, seen;
    volatile bool over;
} *plan;

struct held {
    char *block;
    size_t size, seed;
};

static bool granted(const void *block) {
    CHECK_THAT(block || errno == ENOMEM, "null with errno %d", errno);
    return block;
}

static size_t stamped(size_t size) { return size < 256 * KIB ? size : 256 * KIB; }

static void hold(struct held *slot, char *block, size_t size, size_t seed) {
    *slot = (struct held){block, size, seed};
    stamp(block, stamped(size), seed);
    block[size - 1] |= 1;
}

static void release(struct held *slot) {
    check_stamp(slot->block, stamped(slot->size), SIZE_MAX, slot->seed);
    errno = EDOM;
    free(slot->block);
    CHECK_THAT(errno == EDOM, "free changed errno to %d", errno);
    *slot = (struct held){0};
}

static void exercise(struct held *slot, size_t size, size_t step) {
    char *block;
    errno = 0;
    if (step % 4 == 1 || step % 4 == 2) {
        size = step % 4 == 1 ? 3 * size : size - size / 8;
        block = realloc(opaque(slot->block), size);
        if (!granted(block)) return;
        check_stamp(block, stamped(slot->size), size, slot->seed);
    } else {
        release(slot);
        block = step % 4 == 0 ? calloc(1, size) : memalign(size < MIB ? 64 : 4 * MIB, size);
        if (!granted(block)) return;
        CHECK(step % 4 != 0 || (all_bytes_are(block, stamped(size), 0) && block[size - 1] == 0));
    }
    hold(slot, block, size, step);
}

static void *workload(void *unused) {
    static struct held slots[COUNT(SIZES)], filler[24];
    for (size_t step = 0; step < 9; step++) {
        for (size_t index = 0; index < COUNT(SIZES); index++) exercise(&slots[index], SIZES[index], step);
        if (step % 4 == 3) malloc_trim(0);
    }
    /* Enough to outgrow the first regions, and then to be given back. */
    for (size_t index = 0; index < COUNT(filler); index++) exercise(&filler[index], 8 * MIB, 0);
    chain_free(chain_up_to(512, MIB));
    for (size_t index = 0; index < COUNT(filler); index++) release(&filler[index]);
    malloc_trim(0);
    for (size_t index = 0; index < COUNT(SIZES); index++) exercise(&slots[index], SIZES[index], 0);
    plan->over = true;
    for (size_t index = 0; index < COUNT(SIZES); index++) {
        release(&slots[index]);
        free(must(malloc(SIZES[index])));
    }
    return unused;
}

static bool in_thread;

/* The filter starts inside the thread, so that glibc can still map the thread's stack. */
static void *filtered_workload(void *unused) {
    filter_calls(&plan->call, 1, SECCOMP_RET_TRACE, SECCOMP_RET_ALLOW);
    return workload(unused);
}

static void decide(pid_t thread) {
    if (plan->over || ++plan->seen < plan->first || plan->seen > plan->last) return;
    struct user_regs_struct registers;
    CHECK(ptrace(PTRACE_GETREGS, thread, NULL, &registers) == 0);
    registers.orig_rax = -1;
    registers.rax = -plan->error;
    CHECK(ptrace(PTRACE_SETREGS, thread, NULL, &registers) == 0);
}

/* Returns how many of the planned calls the workload made. */
static size_t run(struct plan wanted) {
    doing("calls %zu to %zu fail with errno %d", wanted.first, wanted.last, wanted.error);
    *plan = wanted;
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) {
        if (ptrace(PTRACE_TRACEME, 0, NULL, NULL) != 0) skip("ptrace is not allowed");
        raise(SIGSTOP);
        in_thread ? join_thread(start_thread(filtered_workload, NULL)) : filtered_workload(NULL);
        exit(0);
    }
    for (;;) {
        int status;
        pid_t thread = waitpid(-1, &status, __WALL);
        CHECK(thread > 0);
        if (WIFSTOPPED(status)) {
            long signal = WSTOPSIG(status),
                 options = PTRACE_O_TRACESECCOMP | PTRACE_O_TRACECLONE | PTRACE_O_EXITKILL;
            if (signal == SIGSTOP) CHECK(ptrace(PTRACE_SETOPTIONS, thread, NULL, options) == 0);
            if (status >> 16 == PTRACE_EVENT_SECCOMP) decide(thread);
            ptrace(PTRACE_CONT, thread, NULL, signal == SIGSTOP || signal == SIGTRAP ? 0 : signal);
        } else if (thread == child) {
            if (WIFEXITED(status) && WEXITSTATUS(status) == 77) exit(77);
            CHECK_THAT(status == 0, "wait status %#x", status);
            return plan->seen;
        }
    }
}

/* Each call fails alone, and then with all that follow it. Each try runs the whole workload, so of very many
 * calls only some are tried, evenly spread, unless $EVERY_CALL is set. */
static void fail_each(int call, int error) {
    plan = off_heap(sizeof *plan);
    size_t calls = run((struct plan){.call = call});
    CHECK_THAT(calls > 0, "the workload never makes this call");
    size_t stride = getenv("EVERY_CALL") ? 1 : calls / 40 + 1;
    for (size_t nth = 1; nth <= calls; nth += stride) {
        run((struct plan){.call = call, .error = error, .first = nth, .last = nth});
        run((struct plan){.call = call, .error = error, .first = nth, .last = SIZE_MAX});
    }
}

TEST(of_mmap) { fail_each(SYS_mmap, ENOMEM); }
TEST(of_munmap) { fail_each(SYS_munmap, ENOMEM); }
TEST(of_mremap) { fail_each(SYS_mremap, ENOMEM); }
TEST(of_madvise) { fail_each(SYS_madvise, EINVAL); }

TEST(of_mmap_in_a_new_thread_with_another_errno) {
    in_thread = true;
    fail_each(SYS_mmap, EAGAIN);
}

TEST_WITH(of_every_call_under_full_checks, "POLYMALLOC_CHECK=full") {
    const int calls[] = {SYS_mmap, SYS_munmap, SYS_mremap, SYS_madvise};
    plan = off_heap(sizeof *plan);
    for (size_t index = 0; index < COUNT(calls); index++)
        run((struct plan){.call = calls[index], .error = ENOMEM, .first = 1, .last = SIZE_MAX});
}
