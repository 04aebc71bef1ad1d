/* Seeded random numbers, so that a workload asks every allocator for the same things. */
#include <stddef.h>
#include <stdint.h>

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)

static inline uint64_t next(uint64_t *state) {
    *state ^= *state << 13, *state ^= *state >> 7, *state ^= *state << 17;
    return *state;
}

static inline size_t below(uint64_t *state, size_t n) { return (next(state) >> 32) * n >> 32; }

/* A size from `low` up to `high`, both powers of two, that is even on a logarithmic scale. */
static inline size_t size_between(uint64_t *state, size_t low, size_t high) {
    uint64_t bits = next(state);
    size_t floor = low << ((uint32_t)bits * (uint64_t)__builtin_ctzll(high / low) >> 32);
    return floor | (bits >> 32 & (floor - 1));
}
