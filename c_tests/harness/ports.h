/* What the headers of musl and of glibc 2.17 lack. The functions are weak, because only our library has them. */
#ifndef PORTS_H
#define PORTS_H

#include <malloc.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#define FROM_THE_LIBRARY __attribute__((weak))
#define MALLINFO_FIELDS arena, ordblks, smblks, hblks, hblkhd, usmblks, fsmblks, uordblks, fordblks, keepcost

#ifndef __GLIBC__
#define W_EXITCODE(code, signal) ((code) << 8 | (signal))
#define M_MXFAST 1
#define M_TRIM_THRESHOLD (-1)
#define M_TOP_PAD (-2)
#define M_MMAP_THRESHOLD (-3)
#define M_MMAP_MAX (-4)
#define M_PERTURB (-6)
#define M_ARENA_MAX (-8)
struct mallinfo {
    int MALLINFO_FIELDS;
};
FROM_THE_LIBRARY struct mallinfo mallinfo(void);
FROM_THE_LIBRARY int mallopt(int parameter, int value);
FROM_THE_LIBRARY int malloc_trim(size_t pad);
FROM_THE_LIBRARY int malloc_info(int options, FILE *stream);
FROM_THE_LIBRARY void malloc_stats(void);
FROM_THE_LIBRARY void *pvalloc(size_t size);
#endif

#if !defined __GLIBC__ || __GLIBC_MINOR__ < 33
struct mallinfo2 {
    size_t MALLINFO_FIELDS;
};
FROM_THE_LIBRARY struct mallinfo2 mallinfo2(void);
#endif

#if defined __GLIBC__ && __GLIBC_MINOR__ < 26
FROM_THE_LIBRARY void *reallocarray(void *block, size_t count, size_t size);
#define PTRACE_EVENT_SECCOMP 7
#define PTRACE_O_EXITKILL (1 << 20)
#endif

#ifndef MCL_ONFAULT
#define MCL_ONFAULT 4
#define MLOCK_ONFAULT 1
#ifdef __x86_64__
#define mlock2(...) syscall(325, __VA_ARGS__)
#else
#define mlock2(...) syscall(284, __VA_ARGS__)
#endif
#endif

#ifndef SYS_clone3
#define SYS_clone3 435
#endif
#ifndef SYS_openat2
#define SYS_openat2 437
#endif

#endif
