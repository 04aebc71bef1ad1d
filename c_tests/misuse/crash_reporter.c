/* A handler of SIGABRT may allocate, as crash reporters do, and the program still ends. */
#include "misuse.h"

static void report(int number) {
    for (size_t index = 0; index < COUNT(SIZES); index++) free(must(malloc(SIZES[index])));
    signal(number, SIG_DFL);
}

static void install_reporter(void) {
    signal(SIGABRT, report);
    alarm(4);
}

FAULT(after_a_double_free, "free", "double free") {
    install_reporter();
    free(freed_block(size));
}

FULL_FAULT(after_a_write_to_a_freed_block, ANY_CALL, "write after free") {
    install_reporter();
    *blame(freed_block(size) + size / 2, 0) = 'x';
    malloc_trim(0);
}
