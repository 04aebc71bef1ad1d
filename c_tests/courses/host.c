/* A program that knows nothing of polymalloc. It opens builds of foreign.c, calls them and prints the answers.
 *
 * Each argument is a step: open=PATH, lazy=PATH or global=PATH opens the next library; then N:close,
 * N:threads, N:fork, N:dlerror or N:FUNCTION acts on library N. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

typedef long function(long);

enum { THREADS = 4, CALLS = 20000, FORKS = 50 };

static void *require(void *found) {
    if (found) return found;
    fprintf(stderr, "%s\n", dlerror());
    exit(1);
}

static function *repeated;

static void *repeat(void *unused) {
    long sum = 0;
    for (long i = 0; i < CALLS; i++) sum += repeated(i);
    (void)unused;
    return (void *)sum;
}

static long call_from_threads(void *library, int forks) {
    pthread_t threads[THREADS];
    long sum = 0;
    repeated = require(dlsym(library, "every_name"));
    for (int i = 0; i < THREADS; i++) pthread_create(&threads[i], NULL, repeat, NULL);
    while (forks--) {
        int status;
        if (fork() == 0) {
            alarm(10);
            _exit(repeated(0) % 100);
        }
        wait(&status);
        sum += status;
    }
    for (int i = 0; i < THREADS; i++) {
        void *part;
        pthread_join(threads[i], &part);
        sum += (long)part;
    }
    return sum;
}

/* The first captured call must not free or clear the message that the program is about to print. */
static void keep_dlerror(void *library) {
    function *every_name = require(dlsym(library, "every_name"));
    dlopen("no such library", RTLD_NOW);
    every_name(0);
    puts(dlerror() ? "message kept" : "message lost");
}

static void act(void *library, const char *action) {
    if (strcmp(action, "close") == 0) {
        dlclose(library);
    } else if (strcmp(action, "dlerror") == 0) {
        keep_dlerror(library);
    } else if (strcmp(action, "threads") == 0 || strcmp(action, "fork") == 0) {
        printf("%s: %ld\n", action, call_from_threads(library, action[0] == 'f' ? FORKS : 0));
    } else {
        function *called = require(dlsym(library, action));
        printf("%s: %ld\n", action, called(100));
    }
}

int main(int argc, char **argv) {
    void *libraries[argc];
    int opened = 0;
    if (getenv("LD_PRELOAD")) require(dlopen(getenv("LD_PRELOAD"), RTLD_LAZY | RTLD_NOLOAD));
    for (char **step = argv + 1; *step; step++) {
        const char *path = strchr(*step, '=');
        int mode = **step == 'l' ? RTLD_LAZY : **step == 'g' ? RTLD_NOW | RTLD_GLOBAL : RTLD_NOW;
        if (path) {
            libraries[opened++] = require(dlopen(path + 1, mode));
        } else {
            act(libraries[**step - '0'], *step + 2);
        }
    }
    return 0;
}
