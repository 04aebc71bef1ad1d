/* Lets a case read the library's files with the programs that users read them with. */
#ifndef TOOLS_H
#define TOOLS_H

#include <limits.h>
#include <stdarg.h>

#include "harness.h"

/* Moves to a new, empty directory. */
static inline void enter_scratch(void) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/report-XXXXXX", getenv("TEST_SCRATCH") ?: "/tmp");
    CHECK(mkdtemp(path) && chdir(path) == 0);
}

/* Runs a shell command on the system allocator, and returns what it printed less the last newline. The
 * command must succeed, and the case is skipped if its program is missing. */
__attribute__((format(printf, 1, 2))) static inline const char *shell(const char *format, ...) {
    static char output[1 << 16];
    char command[2048];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(command, sizeof command, format, arguments);
    va_end(arguments);
    /* The shell may be built for another system than the library is. */
    char *preload = getenv("LD_PRELOAD");
    unsetenv("LD_PRELOAD");
    FILE *pipe = popen(command, "r");
    if (preload) putenv(preload - strlen("LD_PRELOAD="));
    CHECK(pipe);
    size_t length = fread(output, 1, sizeof output - 1, pipe);
    output[length - (length > 0 && output[length - 1] == '\n')] = '\0';
    int status = pclose(pipe);
    if (WIFEXITED(status) && WEXITSTATUS(status) == 127) skip(strcat(strtok(command, " "), " is not installed"));
    CHECK_THAT(status == 0, "%s failed: %s", command, output);
    return output;
}

#define CHECK_TEXT(text, expected)                                                                       \
    do {                                                                                                 \
        const char *found = (text);                                                                      \
        CHECK_THAT(strcmp(found, expected) == 0, "expected \"%s\", not \"%s\"", expected, found);        \
    } while (0)
#define CHECK_HAS(text, part) CHECK_THAT(strstr(text, part), "no \"%s\" in: %s", part, text)
#define CHECK_WITHIN(value, expected, percent)                                                           \
    do {                                                                                                 \
        CHECK_SIZES(value, >=, (expected) * (100 - (percent)) / 100);                                    \
        CHECK_SIZES(value, <=, (expected) * (100 + (percent)) / 100);                                    \
    } while (0)

#endif
