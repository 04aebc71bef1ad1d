/* Making blocks and verifying their contents. */
#include "harness.h"

const size_t SIZES[10] = {8, 48, 200, 1000, 3000, 20000, 100000, MIB + 24, 5 * MIB, 40 * MIB};

char *must(void *block) {
    CHECK_THAT(block, "an allocation failed: %s", strerror(errno));
    CHECK_THAT(is_aligned(block, 16), "%p is not 16-byte aligned", block);
    return block;
}

char *touched(size_t size) {
    char *block = must(malloc(size));
    for (size_t at = 0; at < size; at += PAGE) block[at] = 1;
    block[size - 1] = 1;
    return block;
}

static size_t next_stamped(size_t at, size_t size) {
    if (at < 256 || at == size - 1) return at + 1;
    return at + PAGE < size ? at + PAGE : size - 1;
}

/* Never zero, so that a page that the kernel has taken back shows. */
static uint8_t stamp_byte(uint64_t seed, size_t at) {
    return ((seed * 0x10001 + at) * 0x9e3779b97f4a7c15 >> 56) | 1;
}

void stamp(void *block, size_t size, uint64_t seed) {
    for (size_t at = 0; at < size; at = next_stamped(at, size)) ((uint8_t *)block)[at] = stamp_byte(seed, at);
}

void check_stamp(const void *block, size_t size, size_t kept, uint64_t seed) {
    for (size_t at = 0; at < size && at < kept; at = next_stamped(at, size))
        CHECK_THAT(((const uint8_t *)block)[at] == stamp_byte(seed, at), "byte %zu of %zu at %p changed", at,
                   size, block);
}

bool all_bytes_are(const void *block, size_t size, int value) {
    const uint8_t *bytes = block;
    return size == 0 || (bytes[0] == value && memcmp(bytes, bytes + 1, size - 1) == 0);
}

void *off_heap(size_t size) {
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(memory != MAP_FAILED);
    return memory;
}

uint64_t next_random(uint64_t *state) {
    *state = *state * 6364136223846793005 + 1442695040888963407;
    return (*state ^ *state >> 29) >> 16;
}

size_t random_size(uint64_t *state, unsigned max_bits) {
    unsigned bits = 3 + next_random(state) % (max_bits - 2);
    return 1 + next_random(state) % ((size_t)1 << bits);
}

void churn(uint64_t seed, size_t steps, unsigned max_bits) {
    struct held {
        char *block;
        size_t size;
        uint64_t seed;
    } slots[128] = {0};
    for (size_t step = 0; step < steps; step++) {
        struct held *slot = &slots[next_random(&seed) % COUNT(slots)];
        size_t size = random_size(&seed, max_bits), alignment = (size_t)16 << next_random(&seed) % 10;
        unsigned call = next_random(&seed) % 8;
        check_stamp(slot->block, slot->size, slot->size, slot->seed);
        if (call < 2) {
            slot->block = must(realloc(slot->block, size));
            check_stamp(slot->block, slot->size, size, slot->seed);
        } else {
            free(slot->block);
            slot->block = must(call == 2   ? calloc(1, size)
                               : call == 3 ? memalign(alignment, size)
                                           : malloc(size));
            CHECK(call != 2 || all_bytes_are(slot->block, size, 0));
            CHECK(call != 3 || is_aligned(slot->block, alignment));
        }
        CHECK_SIZES(malloc_usable_size(slot->block), >=, size);
        stamp(slot->block, slot->size = size, slot->seed = seed);
    }
    for (struct held *slot = slots; slot < slots + COUNT(slots); slot++) {
        check_stamp(slot->block, slot->size, slot->size, slot->seed);
        free(slot->block);
    }
}

struct chain chain_up_to(size_t size, size_t bytes) {
    struct chain chain = {NULL, 0};
    for (; chain.count < bytes / size; chain.count++) {
        errno = 0;
        char *block = malloc(size);
        if (!block) {
            CHECK(errno == ENOMEM);
            break;
        }
        for (size_t at = PAGE; at < size; at += PAGE) block[at] = 1;
        *(void **)block = chain.head;
        chain.head = block;
    }
    return chain;
}

void chain_free(struct chain chain) {
    for (void *next; chain.head; chain.head = next, chain.count--) {
        next = *(void **)chain.head;
        free(chain.head);
    }
    CHECK_THAT(chain.count == 0, "%zu blocks fell out of the chain", chain.count);
}
