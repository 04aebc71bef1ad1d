/* A library with functions of its own under every course name, and other arguments.
 *
 * With -DTAG=N it defines them, and they answer N. Without, it only calls them. */
#include <errno.h>
#include <stdarg.h>

#define PLAIN_NAMES(EACH)                                                                                    \
    EACH(my_setup) EACH(my_free) EACH(xmalloc_init) EACH(xmalloc) EACH(xfree) EACH(xheap_snapshot)           \
    EACH(BuddyAllocator_calcSize) EACH(BuddyAllocator_init) EACH(BuddyAllocator_malloc)                      \
    EACH(BuddyAllocator_free) EACH(first_fit_malloc) EACH(first_fit_free) EACH(mymalloc) EACH(myfree)

#define DECLARE(name) long name(long);
PLAIN_NAMES(DECLARE)
double my_malloc(int pairs, ...);

#ifdef TAG
#define DEFINE(name) \
    long name(long value) { return value + TAG; }
PLAIN_NAMES(DEFINE)

/* A sum in which the order of the arguments matters. */
double my_malloc(int pairs, ...) {
    double sum = TAG + errno;
    va_list arguments;
    va_start(arguments, pairs);
    while (pairs--) {
        sum = 3 * sum + va_arg(arguments, long);
        sum = 3 * sum + va_arg(arguments, double);
    }
    va_end(arguments);
    return sum;
}
#endif

long every_name(long value) {
#define ADD(name) +name(value)
    return 0 PLAIN_NAMES(ADD);
}

/* More integers and more doubles than go in registers. */
long many_arguments(long value) {
    errno = EDOM;
    return (long)my_malloc(9, value, 1.5, 2L, 2.5, 3L, 3.5, 4L, 4.5, 5L, 5.5, 6L, 6.5, 7L, 7.5, 8L, 8.5, 9L, 9.5);
}

/* Compiles to a jump, so the return address is in whoever called this. */
long tail_call(long value) { return xmalloc(value + 1); }

long (*volatile hook)(long) = xfree;
long through_pointer(long value) { return hook(value) + 1; }
long pointer_tail_call(long value) { return hook(value); }
