/* A seccomp filter on the calling thread and on those that it starts. */
#ifndef FILTER_H
#define FILTER_H

#include "harness.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#ifndef SECCOMP_RET_KILL_PROCESS
#define SECCOMP_RET_KILL_PROCESS 0x80000000
#endif

static inline void install_filter(struct sock_filter *code, size_t length) {
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){length, code}) != 0)
        skip("this kernel has no seccomp filters");
}

/* The system calls in `calls` get the action `listed`, and all others get `otherwise`. */
static inline void filter_calls(const int *calls, size_t count, uint32_t listed, uint32_t otherwise) {
    struct sock_filter code[count + 3];
    code[0] = (struct sock_filter)BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr));
    for (size_t index = 0; index < count; index++)
        code[1 + index] =
            (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, calls[index], count - index, 0);
    code[count + 1] = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, otherwise);
    code[count + 2] = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, listed);
    install_filter(code, count + 3);
}

#endif
