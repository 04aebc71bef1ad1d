/* POLYMALLOC_REPORT and polymalloc_write_report. */
#include <fcntl.h>
#include <polymalloc.h>
#include <sys/stat.h>

#include "tools.h"

/* The report must keep its own rules, and `polymalloc map` must take it. */
static void check_report(const char *path) {
    CHECK_TEXT(shell("jq -r -f \"$TEST_SOURCE/c_tests/report/consistent.jq\" '%s'", path), "");
    shell("\"$TEST_SOURCE/target/debug/polymalloc\" map '%s' -o /dev/null", path);
}

static size_t figure(const char *path, const char *filter) { return atol(shell("jq '%s' '%s'", filter, path)); }

HELPER(rise_and_fall) {
    struct chain chains[] = {chain_up_to(48, 30 * MIB), chain_up_to(1000, 30 * MIB)};
    free(touched(64 * MIB));
    chain_free(chains[0]), chain_free(chains[1]);
    touched(2 * MIB);
}

TEST(the_report_maps_the_peak_and_the_end) {
    enter_scratch();
    check_clean(spawn("rise_and_fall", "POLYMALLOC_REPORT=r.json"));
    CHECK_TEXT(shell("ls -A"), "r.json");
    check_report("r.json");
    CHECK_TEXT(shell("jq -r .strategy r.json"), strategy());
    CHECK_WITHIN(figure("r.json", ".peak.totals.in_use"), 124 * MIB, 10);
    CHECK_WITHIN(figure("r.json", ".peak.totals.footprint"), figure("r.json", ".last.totals.peak"), 10);
    CHECK_WITHIN(figure("r.json", "[.peak.arena.runs[] | select(.[3] == 1008 or .[3] == 1024) | .[4]] | add"), 30 * MIB, 10);
    CHECK_WITHIN(figure("r.json", ".last.totals.in_use"), 2 * MIB, 10);
    need_real_machine();
    CHECK_WITHIN(figure("r.json", ".peak.resident.heap"), figure("r.json", ".peak.totals.in_use"), 5);
}

/* The blocks stay untouched. */
HELPER(hold_10_gb) {
    for (size_t held = 0; held < 10000 * MB; held += 300 * KIB) must(malloc(300 * KIB));
}

TEST(the_report_of_a_10_gb_heap_stays_small) {
    enter_scratch();
    check_clean(spawn("hold_10_gb", "POLYMALLOC_REPORT=r.json;POLYMALLOC_THP=never"));
    check_report("r.json");
    CHECK(figure("r.json", ".peak.arena.grain") > 0 && figure("r.json", ".peak.totals.in_use") >= 10000 * MB);
    CHECK_SIZES(atol(shell("wc -c <r.json")), <, 3 * MB);
}

HELPER(change_directory) { CHECK(chdir("/") == 0); }

static void start_with_odd_name(size_t unused) {
    program_invocation_name = "a \"b\"\\\n</script>\xff\xc3\xa9" + unused;
    exec_helper("change_directory", "POLYMALLOC_REPORT=r.json");
}

TEST(the_path_is_from_the_first_directory_and_the_command_stays_text) {
    enter_scratch();
    CHECK(mkdir("100%p", 0700) == 0 && chdir("100%p") == 0);
    check_clean(in_child(start_with_odd_name, 0));
    CHECK_TEXT(shell("jq -r '.command[0]' r.json"), "a \"b\"\\\n</script>\xef\xbf\xbd\xc3\xa9");
}

HELPER(wait_for_end_of_input) { CHECK(getchar() == EOF); }

/* Both children outlive this process, which ends as another program. */
HELPER(start_a_family) {
    int ends[2];
    printf("%d", getpid());
    CHECK(fflush(stdout) == 0 && pipe(ends) == 0);
    for (int executes = 0; executes < 2; executes++) {
        if (fork()) continue;
        CHECK(close(ends[1]) == 0 && dup2(ends[0], STDIN_FILENO) == 0);
        wait_for_end_of_input();
        if (executes) exec_helper("wait_for_end_of_input", "");
        exit(0);
    }
    exec_helper("change_directory", "");
}

/* Returns the first process's id once all three have ended. */
static size_t run_family(const char *settings) {
    int ends[2];
    enter_scratch();
    CHECK(pipe(ends) == 0);
    struct ending ending = spawn("start_a_family", settings);
    CHECK(ending.status == 0 && close(ends[1]) == 0 && read(ends[0], ends, 1) == 0);
    return atol(ending.output);
}

TEST(children_write_files_of_their_own) {
    size_t parent = run_family("POLYMALLOC_REPORT=r.json;POLYMALLOC_PROFILE=heap");
    CHECK_SIZES(figure("r.json", ".pid"), ==, parent);
    CHECK_TEXT(shell("jq 'input_filename == \"r.json.\\(.pid)\"' r.json.*"), "true\ntrue");
    CHECK_TEXT(shell("ls heap heap.* | wc -l"), "3");
}

TEST(percent_p_is_the_process_id) {
    run_family("POLYMALLOC_REPORT=r-%p.json");
    CHECK_TEXT(shell("jq 'input_filename == \"r-\\(.pid).json\"' *"), "true\ntrue\ntrue");
}

HELPER(exit_with_7) {
    fclose(stderr);
    exit(7);
}

static void check_one_complaint(struct ending ending, const char *cause) {
    CHECK_THAT(ending.status == W_EXITCODE(7, 0), "wait status %#x", ending.status);
    CHECK_HAS(ending.output, "polymalloc: POLYMALLOC_");
    CHECK_HAS(ending.output, cause);
    CHECK_TEXT(strchr(ending.output, '\n') ?: "", "\n");
}

TEST(a_path_that_cannot_be_written_gets_one_line_and_keeps_the_status) {
    enter_scratch();
    shell("mkdir folder && mkfifo unread && ln -s loop loop");
    check_one_complaint(spawn("exit_with_7", "POLYMALLOC_REPORT=absent/new\nline"), "No such file");
    check_one_complaint(spawn("exit_with_7", "POLYMALLOC_PROFILE=absent/heap"), "absent/heap");
    check_one_complaint(spawn("exit_with_7", "POLYMALLOC_REPORT=folder"), "Is a directory");
    check_one_complaint(spawn("exit_with_7", "POLYMALLOC_REPORT=unread"), "No such device");
    check_one_complaint(spawn("exit_with_7", "POLYMALLOC_REPORT=loop"), strerror(ELOOP));
    CHECK_TEXT(shell("ls -AF"), "folder/\nloop@\nunread|");
}

HELPER(exit_with_little_room) {
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){400, 400}) == 0);
    exit_with_7();
}

TEST(a_write_that_fails_half_way_leaves_the_old_file) {
    enter_scratch();
    shell("echo old >r.json");
    check_one_complaint(spawn("exit_with_little_room", "POLYMALLOC_REPORT=r.json"), "File too large");
    CHECK_TEXT(shell("ls -A && cat r.json"), "r.json\nold");
}

TEST(a_link_is_followed_and_a_pipe_or_descriptor_is_written_to) {
    enter_scratch();
    shell("mkdir folder && ln -s real.json folder/link && mkfifo pipe && ln -s /proc/self/fd/1 out");
    check_clean(spawn("change_directory", "POLYMALLOC_REPORT=folder/link"));
    check_report("folder/real.json");

    char start[10] = "";
    int reader = open("pipe", O_RDONLY | O_NONBLOCK);
    check_clean(spawn("change_directory", "POLYMALLOC_REPORT=pipe"));
    CHECK(read(reader, start, 9) == 9);
    CHECK_TEXT(start, "{\"format\"");
    CHECK_HAS(spawn("change_directory", "POLYMALLOC_REPORT=out").output, "{\"format\"");
    CHECK_TEXT(shell("ls -dF folder/link out pipe"), "folder/link@\nout@\npipe|");
}

TEST(a_report_can_be_written_on_demand) {
    enter_scratch();
    touched(40 * MIB);
    CHECK(polymalloc_write_report("now.json") == 0);
    check_report("now.json");
    CHECK_WITHIN(figure("now.json", ".last.totals.in_use"), 40 * MIB, 1);
    CHECK_TEXT(shell("jq .peak now.json"), "null");
    CHECK(polymalloc_write_report("absent/now.json") == -1 && errno == ENOENT);
    CHECK(polymalloc_write_report(NULL) == -1 && errno == EINVAL);
    CHECK(polymalloc_write_profile("heap") == -1 && errno == ENOTSUP);
}

static void *allocate_for_ever(void *unused) {
    for (uint64_t seed = 1;; seed++) churn(seed, 1000, 20);
    return unused;
}

HELPER(exit_among_threads) {
    for (int count = 0; count < 3; count++) start_thread(allocate_for_ever, NULL);
    sleep_ms(100);
}

TEST(a_report_is_consistent_while_threads_allocate) {
    enter_scratch();
    check_clean(spawn("exit_among_threads", "POLYMALLOC_REPORT=r.json"));
    check_report("r.json");
}

static void exit_from_handler(int number) { exit(number == SIGALRM ? 7 : 1); }

/* Nearly all of its time is spent holding the heap. */
HELPER(exit_while_surveying) {
    chain_up_to(1000, 50 * MIB);
    signal(SIGALRM, exit_from_handler);
    ualarm(20000, 0);
    for (;;) mallinfo2();
}

TEST(exit_from_a_signal_handler_does_not_hang) {
    enter_scratch();
    struct ending ending = spawn("exit_while_surveying", "POLYMALLOC_REPORT=r.json");
    CHECK(ending.status == W_EXITCODE(7, 0));
    if (access("r.json", F_OK) != 0) CHECK_HAS(ending.output, "a signal handler called exit");
}

static void linger(int number) {
    (void)number;
    sleep_ms(2500);
}

static void *report_for_ever(void *unused) {
    for (;;) polymalloc_write_report("/dev/null");
    return unused;
}

static void *trim_for_ever(void *unused) {
    for (;; malloc_trim(0)) chain_free(chain_up_to(3000, MIB));
    return unused;
}

/* Both threads spend most of their time inside the library, and are held up wherever they are. */
HELPER(exit_while_threads_are_held_up) {
    signal(SIGUSR1, linger);
    chain_up_to(40 * KIB, 80 * MIB);
    pthread_t threads[] = {start_thread(report_for_ever, NULL), start_thread(trim_for_ever, NULL)};
    sleep_ms(100);
    for (size_t index = 0; index < COUNT(threads); index++) pthread_kill(threads[index], SIGUSR1);
    sleep_ms(20);
}

TEST(a_thread_that_stays_busy_does_not_cost_the_report) {
    enter_scratch();
    check_clean(spawn("exit_while_threads_are_held_up", "POLYMALLOC_REPORT=r.json"));
    check_report("r.json");
    CHECK_SIZES(figure("r.json", ".last.totals.in_use"), >=, 80 * MIB);
}

/* Each new peak is a survey. */
static void *grow(void *index) {
    for (size_t step = 0; step < 40; step++) {
        if (index) chain_up_to(100 << (size_t)index * 3, 512 * KIB), mallinfo2();
        else if (fork() == 0) _exit(mallinfo2().arena == 0);
    }
    return NULL;
}

HELPER(fork_among_surveys) {
    alarm(60);
    touched(100);
    run_threads(4, grow);
    for (int status; wait(&status) > 0;) CHECK(status == 0);
}

TEST(surveys_and_forks_do_not_wait_for_each_other) {
    struct ending ending = spawn("fork_among_surveys", "POLYMALLOC_STATS=1");
    CHECK_THAT(ending.status == 0, "wait status %#x: %s", ending.status, ending.output);
    CHECK_HAS(ending.output, "sizes at exit");
}
