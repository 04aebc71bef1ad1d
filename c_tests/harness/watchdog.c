/* watchdog SECONDS MIB COMMAND...
 *
 * Runs COMMAND in a process group of its own and exits as it does. Ends the group when the time is up, when
 * its processes together hold more than MIB, when COMMAND exits, and when the watchdog is told to stop. */
#include <dirent.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static long resident_mib(pid_t group) {
    long pages = 0;
    DIR *processes = opendir("/proc");
    for (struct dirent *entry; processes && (entry = readdir(processes));) {
        char path[64];
        long resident;
        pid_t process = atoi(entry->d_name);
        if (process <= 0 || getpgid(process) != group) continue;
        snprintf(path, sizeof path, "/proc/%d/statm", process);
        FILE *file = fopen(path, "r");
        if (!file) continue;
        if (fscanf(file, "%*d %ld", &resident) == 1) pages += resident;
        fclose(file);
    }
    if (processes) closedir(processes);
    return pages * sysconf(_SC_PAGESIZE) >> 20;
}

static int watch(pid_t child, long seconds, long mib, const sigset_t *signals) {
    for (time_t start = time(NULL); time(NULL) - start <= seconds;) {
        int status, received = sigtimedwait(signals, NULL, &(struct timespec){.tv_nsec = 50 * 1000 * 1000});
        if (received > 0 && received != SIGCHLD) return 128 + received;
        if (waitpid(child, &status, WNOHANG) == child) {
            if (WIFEXITED(status)) return WEXITSTATUS(status);
            fprintf(stderr, "watchdog: ended by a signal: %s\n", strsignal(WTERMSIG(status)));
            return 128 + WTERMSIG(status);
        }
        if (resident_mib(child) > mib) {
            fprintf(stderr, "watchdog: more than %ld MiB resident\n", mib);
            return 125;
        }
    }
    fprintf(stderr, "watchdog: still running after %ld s\n", seconds);
    return 124;
}

int main(int argc, char **argv) {
    if (argc < 4 || atol(argv[1]) <= 0 || atol(argv[2]) <= 0) {
        fputs("usage: watchdog SECONDS MIB COMMAND...\n", stderr);
        return 2;
    }
    sigset_t signals, before;
    sigemptyset(&signals);
    for (const int *number = (const int[]){SIGCHLD, SIGINT, SIGTERM, SIGHUP, 0}; *number; number++)
        sigaddset(&signals, *number);
    sigprocmask(SIG_BLOCK, &signals, &before);

    pid_t child = fork();
    if (child == 0) {
        setpgid(0, 0);
        sigprocmask(SIG_SETMASK, &before, NULL);
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
        execvp(argv[3], argv + 3);
    }
    if (child <= 0) {
        perror(argv[3]);
        return 126;
    }
    setpgid(child, child);
    int status = watch(child, atol(argv[1]), atol(argv[2]), &signals);
    kill(-child, SIGKILL);
    return status;
}
