/* Touches a gigabyte of huge pages and exits.
 *
 * A virtual machine's idle memory goes back to its host, and a huge page then costs many times more to
 * fault in. Running this just before a timed run takes that lottery out of the comparison. */
#include <stdio.h>
#include <sys/mman.h>

int main(void) {
    const size_t size = 1 << 30, huge_page = 2 << 20;
    volatile char *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED) return perror("warm: mmap"), 1;
    /* This fails only on a kernel with no huge pages, which has none to warm. */
    madvise((void *)memory, size, MADV_HUGEPAGE);
    for (size_t at = 0; at < size; at += huge_page) memory[at] = 0;
    return 0;
}
