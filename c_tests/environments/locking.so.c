/* A library that guards its state across fork in the usual way, and allocates under the same lock. */
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

static pthread_mutex_t state = PTHREAD_MUTEX_INITIALIZER;

static void lock(void) { pthread_mutex_lock(&state); }
static void unlock(void) { pthread_mutex_unlock(&state); }

__attribute__((constructor)) static void start(void) { pthread_atfork(lock, unlock, unlock); }

void allocate_under_lock(size_t seed) {
    lock();
    for (int count = 0; count < 100; count++) free(malloc(300000 + seed));
    unlock();
    usleep(100);
}
