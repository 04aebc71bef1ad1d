/* The statistics, through polymalloc.h, glibc's functions and POLYMALLOC_STATS. */
#include <fcntl.h>
#include <polymalloc.h>
#include <sys/stat.h>

#include "tools.h"

static polymalloc_stats stats(void) {
    polymalloc_stats now;
    CHECK(polymalloc_get_stats(&now, sizeof now) == sizeof now);
    return now;
}

static void check_sums(void) {
    static polymalloc_size_stats rows[1024];
    size_t count = polymalloc_get_size_stats(rows, COUNT(rows), sizeof *rows);
    polymalloc_stats now = stats();
    size_t in_use = 0, cached = 0, free_blocks = 0;
    CHECK(count > 0 && count <= COUNT(rows));
    for (polymalloc_size_stats *row = rows; row < rows + count; row++) {
        if (row->kind == POLYMALLOC_KIND_SPAN) CHECK_SIZES(row->in_use, ==, row->blocks * row->size);
        else CHECK(row->in_use <= row->blocks * row->size && 2 * row->in_use > row->blocks * row->size);
        in_use += row->in_use, cached += row->cached, free_blocks += row->free;
    }
    CHECK(now.in_use == in_use && now.cached == cached && now.free_blocks == free_blocks);
    CHECK_SIZES(now.footprint, ==, in_use + cached + free_blocks + now.free_pages + now.metadata);
    CHECK_SIZES(now.peak, >=, now.footprint);
}

TEST(in_use_follows_every_allocation_and_free_to_the_byte) {
    static void *blocks[600];
    uint64_t seed = 1;
    free(must(malloc(1)));
    size_t expected = stats().in_use;
    for (size_t step = 0; step < 4000; step++) {
        void **block = &blocks[next_random(&seed) % COUNT(blocks)];
        expected -= malloc_usable_size(*block);
        free(*block);
        *block = step % 5 == 4 ? NULL : must(malloc(step % 500 ? random_size(&seed, 19) : 40 * MIB));
        expected += malloc_usable_size(*block);
        if (step % 20) continue;
        doing("step %zu", step);
        CHECK_SIZES(stats().in_use, ==, expected);
        check_sums();
    }
}

TEST(the_footprint_explains_the_growth_of_resident_memory) {
    size_t process = resident_bytes();
    polymalloc_stats before = stats();
    struct chain small = chain_up_to(100, 60 * MIB);
    char *medium = touched(8 * MIB), *large = touched(64 * MIB);
    polymalloc_stats full = stats();
    size_t growth = resident_bytes() - process;
    CHECK_WITHIN(full.footprint - before.footprint, growth, 5);
    CHECK_WITHIN(full.resident - before.resident, growth, 5);

    chain_free(small), free(medium), free(large);
    malloc_trim(0);
    polymalloc_stats empty = stats();
    CHECK_SIZES(empty.footprint, <, growth / 10);
    CHECK_SIZES(empty.resident, <, growth / 10);
    CHECK_SIZES(empty.given_back - before.given_back, >, 60 * MIB);
    CHECK_SIZES(empty.peak, >=, full.footprint);
}

/* Such calls share one walk of the heap. */
TEST(polling_a_large_heap_follows_mappings_large_blocks_and_many_frees) {
    static char *blocks[400000];
    for (size_t index = 0; index < COUNT(blocks); index++) blocks[index] = must(malloc(256));
    struct mallinfo2 before = mallinfo2();
    size_t large = malloc_usable_size(must(malloc(MIB))), mapped = malloc_usable_size(must(calloc(600, MIB)));
    struct mallinfo2 after = mallinfo2();
    CHECK(after.hblks == before.hblks + 1 && after.hblkhd == before.hblkhd + mapped);
    CHECK(after.arena == after.uordblks + after.fordblks);
    CHECK_WITHIN(after.uordblks - before.uordblks, large, 5);
    size_t in_use = stats().in_use;
    for (size_t index = 0; index < COUNT(blocks); index += 2) free(blocks[index]);
    CHECK_SIZES(stats().in_use, ==, in_use - COUNT(blocks) / 2 * 256);
}

TEST(untouched_memory_is_in_use_but_not_resident) {
    must(calloc(256, MIB));
    CHECK_SIZES(stats().in_use, >=, 256 * MIB);
    CHECK_SIZES(stats().resident, <, 16 * MIB);
}

static pthread_barrier_t barrier;

static void *free_and_sleep(void *unused) {
    chain_free(chain_up_to(200, 100 * KIB));
    chain_free(chain_up_to(5000, 100 * KIB));
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    return unused;
}

TEST(what_a_sleeping_thread_has_freed_is_free) {
    pthread_barrier_init(&barrier, NULL, 2);
    polymalloc_stats before = stats();
    pthread_t thread = start_thread(free_and_sleep, NULL);
    pthread_barrier_wait(&barrier);
    CHECK_SIZES(stats().cached, ==, 0);
    CHECK_SIZES(stats().in_use, <, before.in_use + 4 * KIB);
    pthread_barrier_wait(&barrier);
    join_thread(thread);
}

static void *churn_or_watch(void *index) {
    if (index) churn((size_t)index, 30000, 16);
    for (int round = 0; !index && round < 300; round++) {
        polymalloc_stats now = stats();
        CHECK(now.in_use < GIB && now.cached < GIB && now.footprint < GIB);
    }
    return NULL;
}

TEST(statistics_can_be_taken_while_threads_allocate) { run_threads(4, churn_or_watch); }

TEST(callers_built_with_older_and_newer_structs_are_served) {
    size_t words[64], known = sizeof(polymalloc_stats);
    must(malloc(1)), must(malloc(500));
    memset(words, 0xff, sizeof words);
    CHECK_SIZES(polymalloc_get_stats((polymalloc_stats *)words, 8), ==, 8);
    CHECK(words[0] == stats().in_use && all_bytes_are(words + 1, sizeof words - 8, 0xff));
    CHECK_SIZES(polymalloc_get_stats((polymalloc_stats *)words, sizeof words), ==, known);
    CHECK(all_bytes_are((char *)words + known, sizeof words - known, 0));
    CHECK_SIZES(polymalloc_get_stats(NULL, known), ==, 0);

    memset(words, 0xff, sizeof words);
    size_t count = polymalloc_get_size_stats(NULL, 0, 0);
    CHECK_SIZES(polymalloc_get_size_stats((polymalloc_size_stats *)words, 2, 16), ==, count);
    CHECK(words[1] >= 16 && words[3] > words[1] && all_bytes_are(words + 4, sizeof words - 32, 0xff));
}

TEST(the_version_is_the_commands) {
    char expected[64];
    snprintf(expected, sizeof expected, "polymalloc %s", polymalloc_version());
    CHECK_TEXT(shell("\"$TEST_SOURCE/target/debug/polymalloc\" --version"), expected);
}

TEST(mallinfo_tells_the_arena_from_separate_mappings) {
    struct mallinfo2 before = mallinfo2();
    size_t small = malloc_usable_size(must(malloc(1000))), large = malloc_usable_size(must(malloc(3 * GIB)));
    struct mallinfo2 after = mallinfo2();
    CHECK(after.uordblks == before.uordblks + small && after.arena == after.uordblks + after.fordblks);
    CHECK(after.hblks == before.hblks + 1 && after.hblkhd == before.hblkhd + large);
    CHECK(after.fsmblks == stats().cached && after.keepcost == stats().free_pages);
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"
    struct mallinfo narrow = mallinfo();
    CHECK((size_t)narrow.uordblks == after.uordblks && narrow.hblkhd == (int)after.hblkhd);
}

TEST(malloc_info_writes_glibcs_xml) {
    enter_scratch();
    size_t large = malloc_usable_size(must(malloc(100 * MIB)));
    chain_up_to(100, MIB);
    FILE *file = fopen("info.xml", "w");
    CHECK(malloc_info(1, file) == EINVAL && ftell(file) == 0);
    size_t arena = mallinfo2().arena;
    CHECK(malloc_info(0, file) == 0 && fclose(file) == 0);
    CHECK_SIZES(atol(shell("xmllint --xpath 'string(/malloc/total[@type=\"mmap\"]/@size)' info.xml")), ==, large);
    CHECK_SIZES(atol(shell("xmllint --xpath 'string(/malloc/system[@type=\"current\"]/@size)' info.xml")), ==, arena);
    CHECK(atol(shell("xmllint --xpath 'count(/malloc/heap/sizes/size)' info.xml")) > 0);
}

/* The figure in one column of a row of the table, which must be in MiB. */
static size_t mib_in(const char *table, const char *label, int column) {
    CHECK_HAS(table, label);
    double figures[2] = {0};
    sscanf(strstr(table, label) + strlen(label), "%lf MiB %lf MiB", &figures[0], &figures[1]);
    return figures[column];
}

HELPER(call_malloc_stats) {
    touched(64 * MIB);
    malloc_stats();
}

TEST(malloc_stats_prints_the_table) { CHECK_SIZES(mib_in(spawn("call_malloc_stats", "").output, "in use", 0), ==, 64); }

HELPER(reuse_stderr_for_data) {
    touched(64 * MIB);
    free(touched(128 * MIB));
    fclose(stderr);
    CHECK(open("data", O_WRONLY | O_CREAT, 0600) == STDERR_FILENO);
}

TEST(the_table_at_exit_reaches_a_closed_stderr_and_no_file_in_its_place) {
    enter_scratch();
    struct ending ending = spawn("reuse_stderr_for_data", "POLYMALLOC_STATS=1");
    CHECK(ending.status == 0 && mib_in(ending.output, "in use", 0) == 192 && mib_in(ending.output, "in use", 1) == 64);
    CHECK_HAS(ending.output, strategy());
    CHECK_TEXT(shell("cat data"), "");
    check_clean(spawn("reuse_stderr_for_data", "POLYMALLOC_STATS=0"));
}

HELPER(put_data_under_every_descriptor) {
    int data = open("data", O_WRONLY | O_CREAT, 0600);
    for (int number = STDERR_FILENO; number < 1024; number++) dup2(data, number);
}

TEST(the_table_goes_into_no_file_that_took_the_copys_place) {
    enter_scratch();
    check_clean(spawn("put_data_under_every_descriptor", "POLYMALLOC_STATS=1"));
    CHECK_TEXT(shell("cat data"), "");
}

static void exit_into_closed_pipe(size_t unused) {
    int ends[2];
    CHECK(!unused && pipe(ends) == 0 && close(ends[0]) == 0 && dup2(ends[1], STDERR_FILENO) >= 0);
    signal(SIGPIPE, SIG_DFL);
    exec_helper("reuse_stderr_for_data", "POLYMALLOC_STATS=1");
}

TEST(a_table_that_nobody_reads_does_not_kill_the_program) {
    enter_scratch();
    check_clean(in_child(exit_into_closed_pipe, 0));
}

static void count_descriptors_like_stderr(size_t expected) {
    struct stat error, other;
    size_t count = 0;
    CHECK(fstat(STDERR_FILENO, &error) == 0);
    for (int number = 3; number < 1024; number++) count += fstat(number, &other) == 0 && other.st_ino == error.st_ino;
    CHECK_SIZES(count, ==, expected);
}

HELPER(fork_a_daemon) {
    count_descriptors_like_stderr(1);
    pid_t child = fork();
    if (child == 0) count_descriptors_like_stderr(0), _exit(0);
    check_exits_cleanly(child);
}

TEST(a_forked_child_does_not_hold_stderr_open) { CHECK(spawn("fork_a_daemon", "POLYMALLOC_STATS=1").status == 0); }
