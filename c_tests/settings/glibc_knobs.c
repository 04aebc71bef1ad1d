/* mallopt, glibc's MALLOC_*_ variables, and its tunables. Each helper shows an effect, which each way of asking must have. */
#include "../memory/measures.h"

#include <ctype.h>

struct knob {
    const char *variable, *name;
    int parameter, value;
};

#define KNOB(name, value) ((struct knob){"MALLOC_" #name "_", #name, M_##name, value})
/* glibc spells this one without the last underscore. */
#define ARENA_MAX(value) ((struct knob){"MALLOC_ARENA_MAX", "ARENA_MAX", M_ARENA_MAX, value})

/* A helper calls this first, to make the call that the case wants in place of a variable. */
static void obey(void) {
    int parameter, value;
    if (sscanf(getenv("TEST_MALLOPT") ?: "", "%d %d", &parameter, &value) == 2) CHECK(mallopt(parameter, value) == 1);
}

static void check_each_way(const char *helper, struct knob knob, const char *more) {
    char settings[200], tunable[32] = {0};
    for (size_t at = 0; knob.name[at]; at++) tunable[at] = tolower(knob.name[at]);
    snprintf(settings, sizeof settings, "GLIBC_TUNABLES=glibc.malloc.%s=%d;%s", tunable, knob.value, more);
    check_clean(spawn(helper, settings));
    snprintf(settings, sizeof settings, "%s=%d;%s", knob.variable, knob.value, more);
    check_clean(spawn(helper, settings));
    snprintf(settings, sizeof settings, "TEST_MALLOPT=%d %d;%s", knob.parameter, knob.value, more);
    check_clean(spawn(helper, settings));
}

/* As `check_each_way`, and without the knob the helper must fail. */
static void check_effect(const char *helper, struct knob knob, const char *more) {
    check_each_way(helper, knob, more);
    CHECK(spawn(helper, more).status == W_EXITCODE(1, 0));
}

/* Returns what stays resident of a burst. */
static size_t free_a_burst(void) {
    obey();
    size_t before = anonymous_bytes();
    chain_free(chain_up_to(2 * KIB, 40 * MIB));
    return gain(before, anonymous_bytes());
}

HELPER(keeps_a_burst) { CHECK_SIZES(free_a_burst(), >, 38 * MIB); }
HELPER(keeps_next_to_nothing) { CHECK_SIZES(free_a_burst(), <, 2 * MIB); }

TEST(a_high_trim_threshold_keeps_memory) { check_effect("keeps_a_burst", KNOB(TRIM_THRESHOLD, 256 << 20), ""); }
TEST(a_top_pad_keeps_memory) { check_effect("keeps_a_burst", KNOB(TOP_PAD, 128 << 20), ""); }

HELPER(keeps_nothing_of_a_cycle) {
    obey();
    size_t before = anonymous_bytes();
    for (int round = 0; round < 10; round++) chain_free(chain_up_to(100 * KIB, 16 * MIB));
    CHECK_SIZES(gain(before, anonymous_bytes()), <, 3 * MIB);
}

TEST(a_low_trim_threshold_gives_back_what_would_be_kept) {
    check_effect("keeps_nothing_of_a_cycle", KNOB(TRIM_THRESHOLD, 128 << 10), "");
}

TEST(our_own_setting_wins) {
    check_each_way("keeps_next_to_nothing", KNOB(TRIM_THRESHOLD, 256 << 20), "POLYMALLOC_PURGE_MS=0");
    check_each_way("keeps_next_to_nothing", KNOB(TOP_PAD, 128 << 20), "POLYMALLOC_PURGE_MS=0");
}

static size_t faults_in_work(void) {
    size_t before = page_faults();
    for (size_t size = 100; size < 50 * MIB; size *= 6) chain_free(chain_up_to(size, 40 * MIB));
    free(memset(must(calloc(40, MIB)), 1, 40 * MIB));
    return page_faults() - before;
}

/* The recipe of real-time programs: reserve once, and never fault again, however long the memory lies idle. */
TEST(a_program_that_keeps_its_memory_does_not_fault_again) {
    CHECK(mallopt(M_TRIM_THRESHOLD, -1) == 1 && mallopt(M_MMAP_MAX, 0) == 1);
    /* A large block would leave out a chunk that was begun before main, as on musl. */
    chain_free(chain_up_to(2 * KIB, 2 * MIB));
    free(touched(96 * MIB));
    /* It has not touched the heap's tables for small blocks. Those are up to 4% of them, and buddy may double them. */
    CHECK_SIZES(faults_in_work(), <, 2 * 40 * MIB / 25 / PAGE);
    for (int calls = 0; calls < 170; calls++, sleep_ms(10)) free(must(malloc(40)));
    CHECK_SIZES(faults_in_work(), <, 40);
}

static size_t mappings_for(size_t size, size_t count) {
    obey();
    size_t before = mallinfo2().hblks;
    while (count--) must(malloc(size));
    return mallinfo2().hblks - before;
}

HELPER(maps_a_mebibyte_but_not_a_quarter) {
    CHECK_SIZES(mappings_for(MIB, 5), ==, 5);
    CHECK_SIZES(mappings_for(MIB / 4, 5), ==, 0);
}

HELPER(maps_no_large_block) { CHECK_SIZES(mappings_for(48 * MIB, 5), ==, 0); }
HELPER(maps_two_large_blocks) { CHECK_SIZES(mappings_for(48 * MIB, 5), ==, 2); }

TEST(the_mmap_threshold_says_which_blocks_get_a_mapping) {
    check_effect("maps_a_mebibyte_but_not_a_quarter", KNOB(MMAP_THRESHOLD, 512 << 10), "");
    check_effect("maps_no_large_block", KNOB(MMAP_THRESHOLD, 64 << 20), "");
}

TEST(mmap_max_says_how_many) {
    check_effect("maps_no_large_block", KNOB(MMAP_MAX, 0), "");
    check_effect("maps_two_large_blocks", KNOB(MMAP_MAX, 2), "");
}

enum { THREADS = 24 };
static pthread_barrier_t together;
static char *kept[THREADS];

static void *keep_a_block(void *index) {
    kept[(size_t)index] = touched(64 * KIB);
    pthread_barrier_wait(&together);
    return NULL;
}

HELPER(packs_threads_together) {
    obey();
    pthread_barrier_init(&together, NULL, THREADS);
    run_threads(THREADS, keep_a_block);
    size_t far = 0;
    for (size_t index = 1; index < THREADS; index++) far += (size_t)labs(kept[index] - kept[0]) > 8 * MIB;
    CHECK_SIZES(far, ==, 0);
}

TEST(arena_max_makes_threads_share) { check_effect("packs_threads_together", ARENA_MAX(1), ""); }

HELPER(perturbs) {
    obey();
    FOR_EACH_SIZE(size) {
        char *block = must(malloc(size)), *zeroed = must(calloc(size, 1)), *aligned = must(memalign(256, size));
        CHECK(all_bytes_are(block, size, 0xa5) && all_bytes_are(aligned, size, 0xa5));
        CHECK(all_bytes_are(zeroed, size, 0));
        char *freed = opaque(block);
        free(block);
        /* A large block may be gone. */
        if (size <= 3000) CHECK(all_bytes_are(freed, size, 0x5a));
        free(zeroed);
        free(aligned);
    }
    churn(1, 1000, 18);
}

TEST(perturb_fills_new_and_freed_blocks) { check_effect("perturbs", KNOB(PERTURB, 0x5a), ""); }

TEST(perturb_can_be_turned_off_again) {
    CHECK(mallopt(M_PERTURB, 0x5a) == 1);
    char *block = must(malloc(100));
    CHECK(mallopt(M_PERTURB, 0) == 1);
    free(block);
    CHECK(all_bytes_are(must(malloc(64 * MIB)), 64 * MIB, 0));
}

HELPER(churns) {
    obey();
    churn(1, 100, 21);
}

TEST(extreme_values_do_no_harm) {
    const int values[] = {0, 1, -1, INT32_MAX};
    for (size_t index = 0; index < COUNT(values); index++) {
        int value = values[index];
        const struct knob knobs[] = {KNOB(TRIM_THRESHOLD, value), KNOB(TOP_PAD, value), KNOB(MMAP_THRESHOLD, value),
                                     KNOB(MMAP_MAX, value), ARENA_MAX(value)};
        for (size_t knob = 0; knob < COUNT(knobs); knob++) check_each_way("churns", knobs[knob], "");
    }
    check_clean(spawn("churns", "MALLOC_TOP_PAD_=lots;MALLOC_PERTURB_=;MALLOC_MMAP_MAX_=99999999999999999999999"));
}
