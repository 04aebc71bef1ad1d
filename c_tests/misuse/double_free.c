/* A second free of one block. */
#include "misuse.h"

#include <semaphore.h>

void free_sized(void *, size_t) __attribute__((weak));

FAULT(at_once, "free", "double free") { free(freed_block(size)); }

FAULT(of_a_zeroed_block, "free", "double free") {
    char *block = must(calloc(1, size));
    free(opaque(block));
    free(blame(block, size));
}

FAULT(of_an_aligned_block, "free", "double free") {
    char *block = must(memalign(1024, size));
    free(opaque(block));
    free(blame(block, size));
}

FAULT(through_free_sized, "free|free_sized", "double free") { free_sized(freed_block(size), size); }

FAULT(after_realloc_to_zero, "free", "double free") {
    char *block = must(malloc(size));
    CHECK(realloc(opaque(block), 0) == NULL);
    free(blame(block, size));
}

FAULT(after_realloc_moved_it, "free", "double free") {
    char *block = must(malloc(size));
    for (size_t grown = 2 * size; must(realloc(opaque(block), grown)) == block;) grown *= 2;
    free(blame(block, size));
}

/* Frees a block and then `step`-spaced others, enough to push it off any stack. */
static char *freed_among_many(size_t size, size_t step) {
    static char *blocks[8000];
    size_t count = size <= KIB ? COUNT(blocks) : 6 + 4 * MIB / size;
    for (size_t index = 0; index < count; index++) blocks[index] = must(malloc(size));
    char *victim = blocks[count / 2];
    free(opaque(victim));
    for (size_t index = 0; index < count; index += step)
        if (blocks[index] != victim) free(blocks[index]);
    return blame(victim, size);
}

FAULT(later_among_live_neighbours, "free", "double free") { free(freed_among_many(size, 2)); }

FAULT(later_when_its_neighbours_are_free_too, "free", "double free") { free(freed_among_many(size, 1)); }

/* Memory that has gone back to the kernel is no longer the heap's, so either answer is true. */
FAULT(after_a_trim, "free", "double free|pointer not from this heap") {
    char *block = freed_among_many(size, 1);
    malloc_trim(0);
    free(block);
}

static sem_t ready, go, done;
static char *handed;

/* The thread has its stack and its spans before the block is freed, so neither can take the block's place. */
static void *free_on_request(void *stays) {
    free(must(malloc(1)));
    sem_post(&ready);
    sem_wait(&go);
    free(handed);
    sem_post(&done);
    while (stays) pause();
    return NULL;
}

static pthread_t start_freer(size_t size, bool stays) {
    handed = blame(must(malloc(size)), size);
    pthread_t thread = start_thread(free_on_request, (void *)stays);
    sem_wait(&ready);
    return thread;
}

FAULT(second_in_another_thread, "free", "double free") {
    pthread_t thread = start_freer(size, false);
    free(handed);
    sem_post(&go);
    join_thread(thread);
}

FAULT(first_in_a_thread_that_sleeps, "free", "double free") {
    start_freer(size, true);
    sem_post(&go);
    sem_wait(&done);
    free(handed);
}

FAULT(first_in_a_thread_that_has_ended, "free", "double free") {
    pthread_t thread = start_freer(size, false);
    sem_post(&go);
    join_thread(thread);
    free(handed);
}

DEFINE_FAULT(of_the_first_of_many, "", PLAIN_CASE, "free", "double free") {
    char *blocks[40];
    for (size_t index = 0; index < COUNT(blocks); index++) blocks[index] = must(malloc(size));
    for (size_t index = 0; index < COUNT(blocks); index++) free(opaque(blocks[index]));
    free(blame(blocks[0], size));
}

FULL_FAULT(after_all_of_it_was_overwritten, "free", "double free") { free(memset(freed_block(size), 'x', size)); }

/* A very large block has gone back to the kernel, and cannot be written. */
static char *overwritten(char *block, size_t size) { return size <= MIB ? memset(block, 'x', size) : block; }

#define DEFAULT_FAULT(name) DEFINE_FAULT(name, "", PLAIN_CASE, "free", "double free")

DEFAULT_FAULT(overwritten_at_once) { free(overwritten(freed_block(size), size)); }
DEFAULT_FAULT(overwritten_later) { free(overwritten(freed_among_many(size, 2), size)); }

DEFAULT_FAULT(overwritten_after_another_thread_freed_it) {
    start_freer(size, true);
    sem_post(&go);
    sem_wait(&done);
    free(overwritten(handed, size));
}

static void *free_twice(void *size) {
    free(opaque(handed));
    free(overwritten(handed, (size_t)size));
    return NULL;
}

DEFAULT_FAULT(overwritten_between_two_frees_in_another_thread) {
    handed = blame(must(malloc(size)), size);
    join_thread(start_thread(free_twice, (void *)size));
}
