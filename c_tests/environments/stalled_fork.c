/* While one thread is stuck inside fork, the others use the heap as usual.
 *
 * fork takes the list of streams after it has run the handlers. Here fflush(NULL) holds that list, and waits
 * in a stream's write function for as long as the case likes. */
#include "harness.h"

#include <semaphore.h>
#include <stdatomic.h>

static sem_t reached, released;
static atomic_bool has_forked;
static struct chain made_meanwhile;

static ssize_t write_when_released(void *cookie, const char *bytes, size_t length) {
    (void)cookie, (void)bytes;
    if (length == 0) return 0; /* musl ends a flush with an empty write */
    sem_post(&reached);
    sem_wait(&released);
    return length;
}

static void *flush_all(void *unused) {
    CHECK(fflush(NULL) == 0);
    return unused;
}

static void announce(void) { sem_post(&reached); }

static void *fork_once(void *unused) {
    pid_t child = fork();
    if (child == 0) {
        chain_free(made_meanwhile);
        churn(1, 2000, 18);
        _exit(0);
    }
    has_forked = true;
    check_exits_cleanly(child);
    return unused;
}

static void while_a_fork_stalls(void (*work)(void)) {
    alarm(60);
    FILE *stream = fopencookie(NULL, "w", (cookie_io_functions_t){.write = write_when_released});
    CHECK(stream && fputc('x', stream) == 'x' && pthread_atfork(announce, NULL, NULL) == 0);
    pthread_t flusher = start_thread(flush_all, NULL);
    sem_wait(&reached);
    pthread_t forker = start_thread(fork_once, NULL);
    sem_wait(&reached);
    sleep_ms(50);
    work();
    CHECK(!has_forked);
    sem_post(&released);
    join_thread(flusher);
    join_thread(forker);
    chain_free(made_meanwhile);
    churn(2, 2000, 18);
}

static char *earlier[COUNT(SIZES)];

static void free_each_once(void) {
    FOR_EACH_SIZE(size) {
        check_stamp(earlier[size_index], size, size, size);
        free(must(realloc(must(malloc(size)), 2 * size)));
        free(earlier[size_index]);
    }
}

TEST_CHECKED_TOO(a_single_free_is_no_double_free) {
    FOR_EACH_SIZE(size) stamp(earlier[size_index] = must(malloc(size)), size, size);
    while_a_fork_stalls(free_each_once);
}

static void allocate_many(void) {
    size_t resident = resident_bytes(), mappings = mapping_count();
    made_meanwhile = chain_up_to(56, 100000 * 56);
    CHECK_SIZES(made_meanwhile.count, ==, 100000);
    CHECK_SIZES(resident_bytes(), <, resident + 12 * MIB);
    CHECK_SIZES(mapping_count(), <, mappings + 20);
}

TEST(small_blocks_cost_what_they_always_do) { while_a_fork_stalls(allocate_many); }

static void *use_heap(void *seed) {
    churn((size_t)seed, 300, 16);
    return NULL;
}

static void start_and_end_threads(void) {
    for (int round = 0; round < 10; round++) run_threads(8, use_heap);
    malloc_trim(0);
}

TEST_CHECKED_TOO(threads_come_and_go_and_the_heap_is_trimmed) { while_a_fork_stalls(start_and_end_threads); }

static void grow_through_many_peaks(void) {
    made_meanwhile = chain_up_to(3000, 32 * MIB);
    CHECK_SIZES(mallinfo2().uordblks + mallinfo2().hblkhd, >, 31 * MIB);
}

TEST_WITH(the_heap_is_surveyed, "POLYMALLOC_REPORT=/dev/null") { while_a_fork_stalls(grow_through_many_peaks); }
