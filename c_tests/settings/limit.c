/* POLYMALLOC_LIMIT: past it allocation fails with ENOMEM, and works again after frees. */
#include "harness.h"

#define SETTING "POLYMALLOC_LIMIT=64M"
static const size_t LIMIT = 64 * MIB;

static void fill_and_free(size_t size) {
    doing("size %zu", size);
    struct chain chain = chain_up_to(size, 2 * LIMIT);
    CHECK_SIZES(chain.count * size, <=, LIMIT);
    CHECK_SIZES(chain.count * size, >, LIMIT / 2);
    chain_free(chain);
}

TEST_WITH(each_size_fills_it_in_turn, SETTING) {
    const size_t sizes[] = {64, MIB, 2 * KIB, 40 * MIB, 32 * KIB, 8 * MIB, 64};
    for (size_t index = 0; index < COUNT(sizes); index++) fill_and_free(sizes[index]);
    CHECK_SIZES(peak_resident_bytes(), <, LIMIT + LIMIT / 4);
}

TEST_WITH(freed_blocks_do_not_count_under_full_checks, SETTING ";POLYMALLOC_CHECK=full") {
    for (int round = 0; round < 3; round++) {
        chain_free(chain_up_to(1000, 2 * LIMIT));
        free(touched(48 * MIB));
    }
}

TEST_WITH(every_call_respects_it, SETTING) {
    CHECK_NO_MEMORY(malloc(2 * LIMIT));
    CHECK_NO_MEMORY(calloc(2, LIMIT));
    CHECK_NO_MEMORY(memalign(MIB, 2 * LIMIT));
    FOR_EACH_SIZE(size) {
        char *block = must(malloc(size));
        stamp(block, size, 1);
        CHECK_NO_MEMORY(realloc(opaque(block), 2 * LIMIT));
        check_stamp(block, size, size, 1);
        free(block);
    }
    fill_and_free(KIB);
}

TEST_WITH(growing_and_shrinking_keep_the_count_true, SETTING) {
    for (int round = 0; round < 200; round++) {
        char *block = must(malloc(34 * MIB));
        block = must(realloc(must(realloc(block, 50 * MIB)), 33 * MIB));
        free(must(realloc(must(realloc(block, MIB)), 3 * MIB)));
    }
    fill_and_free(KIB);
}

static struct chain chains[6];

static pthread_barrier_t together;

static void *fill_together(void *index) {
    pthread_barrier_wait(&together);
    chains[(size_t)index] = chain_up_to(KIB, 2 * LIMIT);
    return NULL;
}

TEST_WITH(threads_share_it, SETTING) {
    pthread_barrier_init(&together, NULL, COUNT(chains));
    run_threads(COUNT(chains), fill_together);
    size_t held = 0;
    for (size_t index = 0; index < COUNT(chains); index++) {
        held += chains[index].count * KIB;
        chain_free(chains[index]);
    }
    CHECK(LIMIT / 2 < held && held <= LIMIT);
    fill_and_free(MIB);
}

static void *use_many_sizes_and_sleep(void *unused) {
    for (size_t size = 64; size <= 32 * KIB; size += size / 4) chain_free(chain_up_to(size, 256 * KIB));
    pthread_barrier_wait(&together);
    for (;;) pause();
    return unused;
}

TEST_WITH(sleeping_threads_leave_most_of_it_to_others, SETTING) {
    pthread_barrier_init(&together, NULL, 2);
    for (int count = 0; count < 32; count++) {
        start_thread(use_many_sizes_and_sleep, NULL);
        pthread_barrier_wait(&together);
    }
    fill_and_free(MIB);
}

HELPER(holds_a_gibibyte_and_no_more) {
    free(must(malloc(900 * MIB)));
    CHECK_NO_MEMORY(malloc(GIB + MIB));
}

TEST(sizes_have_many_spellings) {
    const char *const settings[] = {"POLYMALLOC_LIMIT=1G",       "POLYMALLOC_LIMIT=1GiB",
                                    "POLYMALLOC_LIMIT=1024m",    "POLYMALLOC_LIMIT= 1024MIB\r",
                                    "POLYMALLOC_LIMIT=1048576K", "POLYMALLOC_LIMIT=1073741824"};
    for (size_t index = 0; index < COUNT(settings); index++)
        check_clean(spawn("holds_a_gibibyte_and_no_more", settings[index]));
}

TEST_WITH(a_tiny_one_refuses_without_a_crash, "POLYMALLOC_LIMIT=1") { CHECK_NO_MEMORY(malloc(MIB)); }
