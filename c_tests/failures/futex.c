/* A wait for a lock may end early, for any reason, and the lock must still exclude. */
#include "filter.h"

static int error;

/* Large blocks go to the shared heap every time, and trimming holds its locks for long. */
static void *contend(void *seed) {
    const int futex = SYS_futex;
    if (error) filter_calls(&futex, 1, SECCOMP_RET_ERRNO | error, SECCOMP_RET_ALLOW);
    for (size_t round = 0; round < 10; round++) {
        churn((size_t)seed * 100 + round, 300, 19);
        struct chain chain = chain_up_to(64 * KIB, 2 * MIB);
        errno = EDOM;
        chain_free(chain);
        CHECK_THAT(errno == EDOM, "free changed errno to %d", errno);
        malloc_trim(0);
    }
    return NULL;
}

/* Wakes fail too, which loses nothing while no thread can sleep. */
static void contend_while_failing_with(size_t number) {
    error = number;
    run_threads(4, contend);
}

TEST(fails_with_any_errno) {
    if (strcmp(strategy(), "system") == 0) skip("glibc aborts when a wake fails");
    const int errors[] = {EINTR, EAGAIN, ENOSYS};
    for (size_t index = 0; index < COUNT(errors); index++)
        check_clean(in_child(contend_while_failing_with, errors[index]));
}

static void ignore(int number) { (void)number; }

TEST(is_interrupted_by_signals) {
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = ignore}, NULL);
    pthread_t threads[4];
    for (size_t index = 0; index < COUNT(threads); index++)
        threads[index] = start_thread(contend, (void *)index);
    for (size_t index = 0; index < COUNT(threads); index++) {
        while (pthread_tryjoin_np(threads[index], NULL) == EBUSY) {
            for (size_t other = index; other < COUNT(threads); other++) pthread_kill(threads[other], SIGALRM);
            usleep(100);
        }
    }
}
