/* How settings are spelled, and what a bad one does. */
#include "harness.h"

#include <dlfcn.h>
#include <sys/auxv.h>

HELPER(print_strategy) {
    churn(1, 500, 16);
    printf("%s", strategy());
}

static void check_strategy(const char *settings, const char *expected) {
    struct ending ending = spawn("print_strategy", settings);
    CHECK_THAT(ending.status == 0 && strcmp(ending.output, expected) == 0, "got \"%s\"", ending.output);
}

TEST(bucket_is_the_default) {
    check_strategy("POLYMALLOC_STRATEGY", "bucket");
    check_strategy("POLYMALLOC_STRATEGY=", "bucket");
    check_strategy("POLYMALLOC_STRATEGY;POLYMALLOC_STRATEGYX=pool;XPOLYMALLOC_STRATEGY=slab", "bucket");
}

TEST(case_spaces_and_a_carriage_return_do_not_matter) {
    check_strategy("POLYMALLOC_STRATEGY=BUDDY", "buddy");
    check_strategy("POLYMALLOC_STRATEGY=  Slab ", "slab");
    check_strategy("POLYMALLOC_STRATEGY=pool\r", "pool");
    check_strategy("POLYMALLOC_STRATEGY= \r", "bucket");
    check_strategy(
        "POLYMALLOC_CHECK= FULL\r;POLYMALLOC_THP=Never ;POLYMALLOC_LIMIT= 1gib\r;POLYMALLOC_PURGE_MS= 5\r",
        strategy());
    check_strategy("POLYMALLOC_CHECK=Frees;POLYMALLOC_THP=AUTO", strategy());
}

TEST(empty_means_unset) {
    check_strategy("POLYMALLOC_CHECK=;POLYMALLOC_THP=;POLYMALLOC_LIMIT=;POLYMALLOC_PURGE_MS=", strategy());
}

/* Each value gets one line that names the variable and mentions `takes`, and the program runs on. */
static void check_bad(const char *variable, const char *takes, const char *const *values) {
    for (; *values; values++) {
        char settings[8192], start[64];
        snprintf(settings, sizeof settings, "%s=%s", variable, *values);
        snprintf(start, sizeof start, "polymalloc: %s: ", variable);
        struct ending ending = spawn("print_strategy", settings);
        char *end_of_line = strchr(ending.output, '\n');
        CHECK_THAT(ending.status == 0 && end_of_line && strncmp(ending.output, start, strlen(start)) == 0,
                   "got \"%s\"", ending.output);
        *end_of_line = '\0';
        CHECK_THAT(strstr(ending.output, takes), "\"%s\" does not mention %s", ending.output, takes);
        CHECK_THAT(strcmp(end_of_line + 1, strstr(variable, "STRATEGY") ? "bucket" : strategy()) == 0,
                   "then came \"%s\"", end_of_line + 1);
    }
}

#define VALUES(...) ((const char *const[]){__VA_ARGS__, NULL})

TEST(a_bad_value_gets_one_line_and_the_default) {
    static char long_value[5000];
    memset(long_value, 'x', sizeof long_value - 1);
    check_bad("POLYMALLOC_STRATEGY", "slab",
              VALUES("bud", "buddy2", "po ol", "a\nb", "\xff\xfe", "%s%n", long_value));
    check_bad("POLYMALLOC_CHECK", "full", VALUES("1", "fully", long_value));
    check_bad("POLYMALLOC_THP", "never", VALUES("0", "sometimes"));
    check_bad("POLYMALLOC_LIMIT", "size",
              VALUES("M", "-1", "1X", "1KK", "18446744073709551617", "17179869184G"));
    check_bad("POLYMALLOC_PURGE_MS", "milliseconds", VALUES("soon", "-5", "5x", "99999999999999999999999"));
}

HELPER(without_stderr) { churn(1, 500, 16); }

static void start_without_stderr(size_t settings) {
    close(STDERR_FILENO);
    exec_helper("without_stderr", (const char *)settings);
}

TEST(a_bad_value_is_harmless_without_stderr) {
    check_clean(in_child(start_without_stderr, (size_t)"POLYMALLOC_THP=x"));
}

TEST(a_later_change_of_the_environment_does_nothing) {
    char *block = touched(3000);
    const char *before = strategy();
    setenv("POLYMALLOC_LIMIT", "1K", true);
    setenv("POLYMALLOC_CHECK", "full", true);
    free(block);
    churn(1, 2000, 20);
    CHECK(strcmp(strategy(), before) == 0);
}

HELPER(clear_the_environment_first) {
    clearenv();
    churn(1, 500, 16);
}

TEST(no_environment_at_all_is_fine) { check_clean(spawn("clear_the_environment_first", "")); }

static void start_through_the_loader(size_t unused) {
    (void)unused;
    setenv("POLYMALLOC_STRATEGY", "slab", true);
    Dl_info loader;
    CHECK(dladdr((void *)getauxval(AT_BASE), &loader));
    execl(loader.dli_fname, "ld.so", beside_program("parsing"), "print_strategy", "--started", (char *)NULL);
}

TEST(they_apply_when_the_loader_is_run_by_name) {
    struct ending ending = in_child(start_through_the_loader, 0);
    CHECK_THAT(strcmp(ending.output, "slab") == 0, "got \"%s\"", ending.output);
}
