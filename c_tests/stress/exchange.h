/* A table through which threads pass blocks to one another. Each block says how it was stamped. */
#ifndef EXCHANGE_H
#define EXCHANGE_H

#include "harness.h"

#include <stdatomic.h>

struct parcel {
    size_t size;
    uint64_t seed;
    char contents[];
};

static struct parcel *_Atomic exchange[1024];

static inline void check_parcel(const struct parcel *parcel, size_t kept) {
    if (parcel) check_stamp(parcel->contents, parcel->size, kept, parcel->seed);
}

/* Swaps new or resized blocks for those of other threads, which it verifies. */
static inline void trade(uint64_t seed, size_t steps, unsigned max_bits) {
    struct parcel *parcel = NULL;
    while (steps--) {
        size_t size = random_size(&seed, max_bits);
        if (next_random(&seed) % 4 == 0 && parcel) {
            parcel = (struct parcel *)must(realloc(parcel, sizeof *parcel + size));
            check_parcel(parcel, size);
        } else {
            free(parcel);
            parcel = (struct parcel *)must(malloc(sizeof *parcel + size));
        }
        stamp(parcel->contents, parcel->size = size, parcel->seed = seed);
        parcel = atomic_exchange(&exchange[next_random(&seed) % COUNT(exchange)], parcel);
        check_parcel(parcel, SIZE_MAX);
    }
    free(parcel);
}

static inline void empty_exchange(void) {
    for (size_t slot = 0; slot < COUNT(exchange); slot++) {
        struct parcel *parcel = atomic_exchange(&exchange[slot], NULL);
        check_parcel(parcel, SIZE_MAX);
        free(parcel);
    }
}

#endif
