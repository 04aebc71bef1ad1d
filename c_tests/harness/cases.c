/* The `main` of every test program, and the running of cases and children. */
#include "harness.h"

#include <limits.h>
#include <linux/memfd.h>
#include <stdarg.h>
#include <sys/syscall.h>

#define STARTED "--started"
#define CHECKED_SUFFIX "+full"

extern const struct test_case *__start_test_cases[], *__stop_test_cases[];
const char *polymalloc_strategy(void) __attribute__((weak));

static __thread char activity[128];

void doing(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(activity, sizeof activity, format, arguments);
    va_end(arguments);
}

/* Formats on the stack, because the heap may be the thing that is broken. */
void fail_at(const char *file, int line, const char *format, ...) {
    char cause[1024], message[1400];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(cause, sizeof cause, format, arguments);
    va_end(arguments);
    snprintf(message, sizeof message, "%s:%d: %s%s%s\n", file, line, activity, *activity ? ": " : "", cause);
    fputs(message, stderr);
    _exit(1);
}

void skip(const char *reason) {
    fprintf(stderr, "%s\n", reason);
    _exit(77);
}

void need_real_machine(void) {
    if (getenv("TEST_EMULATOR")) _exit(78);
}

const char *strategy(void) { return polymalloc_strategy ? polymalloc_strategy() : "system"; }

const char *beside_program(const char *name) {
    static char path[PATH_MAX];
    ssize_t length = readlink("/proc/self/exe", path, sizeof path - strlen(name) - 1);
    CHECK(length > 0);
    path[length] = '\0';
    strcpy(strrchr(path, '/') + 1, name);
    return path;
}

/* The kernel cannot start this program, so the emulator must. The preload is for us, not for the emulator. */
static void exec_emulated(const char *emulator, const char *helper) {
    char self[PATH_MAX] = "", preload[2 * PATH_MAX];
    CHECK(readlink("/proc/self/exe", self, sizeof self - 1) > 0);
    snprintf(preload, sizeof preload, "LD_PRELOAD=%s", getenv("LD_PRELOAD") ?: "");
    unsetenv("LD_PRELOAD");
    execl(emulator, emulator, "-p", getenv("TEST_PAGE_SIZE"), "-E", preload, self, helper, STARTED, (char *)NULL);
}

void exec_helper(const char *helper, const char *settings) {
    char *list = strdup(settings);
    for (char *setting = strtok(list, ";"); setting; setting = strtok(NULL, ";")) CHECK(putenv(setting) == 0);
    const char *emulator = getenv("TEST_EMULATOR");
    if (emulator) exec_emulated(emulator, helper);
    else execl("/proc/self/exe", program_invocation_name, helper, STARTED, (char *)NULL);
    CHECK_THAT(false, "cannot start %s: %s", helper, strerror(errno));
}

struct ending in_child(void (*run)(size_t), size_t argument) {
    struct ending ending = {0};
    int output = syscall(SYS_memfd_create, "output", MFD_CLOEXEC);
    CHECK(output >= 0);
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) {
        CHECK(dup2(output, STDOUT_FILENO) >= 0 && dup2(output, STDERR_FILENO) >= 0);
        run(argument);
        exit(0);
    }
    CHECK(waitpid(child, &ending.status, 0) == child);
    CHECK(pread(output, ending.output, sizeof ending.output - 1, 0) >= 0);
    close(output);
    if (ending.status == W_EXITCODE(78, 0)) need_real_machine();
    char *emulators_line = strstr(ending.output, "qemu: uncaught target signal");
    if (emulators_line) *emulators_line = '\0';
    return ending;
}

static void exec_pair(size_t pair) { exec_helper(((const char **)pair)[0], ((const char **)pair)[1]); }

struct ending spawn(const char *helper, const char *settings) {
    const char *pair[] = {helper, settings};
    doing("%s with %s", helper, settings);
    return in_child(exec_pair, (size_t)pair);
}

void check_clean(struct ending ending) {
    CHECK_THAT(ending.status == 0 && !*ending.output, "wait status %#x, output: %s", ending.status,
               ending.output);
}

void check_exits_cleanly(pid_t child) {
    int status;
    CHECK(child > 0 && waitpid(child, &status, 0) == child);
    CHECK_THAT(status == 0, "a child's wait status is %#x", status);
}

static bool wants_library(void) {
    const char *library = getenv("TEST_LIBRARY");
    CHECK_THAT(library, "set TEST_LIBRARY to the library to preload, or to nothing for the system allocator");
    return *library;
}

/* A pass must not come from the system allocator or from another strategy. */
static void check_allocator(const struct test_case *test) {
    if (test->kind == HELPER_CASE || strstr(test->settings, "LD_PRELOAD=") || !wants_library()) return;
    const char *wanted = getenv("POLYMALLOC_STRATEGY");
    CHECK_THAT(polymalloc_strategy, "the library is not loaded");
    CHECK_THAT(!wanted || strcmp(strategy(), wanted) == 0, "the strategy is %s, not %s", strategy(), wanted);
}

int main(int argc, char **argv) {
    for (const struct test_case **entry = __start_test_cases; entry < __stop_test_cases; entry++) {
        const struct test_case *test = *entry;
        if (argc == 1) {
            if (test->kind != HELPER_CASE) puts(test->name);
            if (test->kind == CHECKED_TOO_CASE) printf("%s" CHECKED_SUFFIX "\n", test->name);
            continue;
        }
        size_t length = strlen(test->name);
        if (strncmp(argv[1], test->name, length) != 0) continue;
        bool checked = strcmp(argv[1] + length, CHECKED_SUFFIX) == 0;
        if (argv[1][length] && !checked) continue;
        if (argc > 2 && strcmp(argv[2], STARTED) == 0) {
            test->run();
            check_allocator(test);
            return 0;
        }
        const char *page = getenv("TEST_PAGE_SIZE");
        CHECK_THAT(!page || atoi(page) == getpagesize(), "the emulator does not give pages of %s bytes", page);
        bool linked = polymalloc_strategy;
        if (wants_library() && !linked) setenv("LD_PRELOAD", getenv("TEST_LIBRARY"), true);
        exec_helper(test->name, checked ? "POLYMALLOC_CHECK=full" : test->settings);
    }
    CHECK_THAT(argc == 1, "no case is named %s", argv[1]);
    return 0;
}
