/* Measuring and limiting this process, without a call to the heap, and running threads. */
#include "harness.h"

#include <fcntl.h>

size_t proc_number(const char *path, const char *key) {
    if (strncmp(path, "/proc/", 6) == 0) need_real_machine();
    char text[8192] = "";
    int file = open(path, O_RDONLY);
    CHECK_THAT(file >= 0 && read(file, text, sizeof text - 1) > 0, "cannot read %s", path);
    close(file);
    const char *found = strstr(text, key);
    CHECK_THAT(found, "%s has no %s", path, key);
    return strtoull(found + strlen(key), NULL, 10);
}

size_t resident_bytes(void) { return proc_number("/proc/thread-self/status", "VmRSS:") * KIB; }
size_t peak_resident_bytes(void) { return proc_number("/proc/self/status", "VmHWM:") * KIB; }
size_t address_space_bytes(void) { return proc_number("/proc/self/status", "VmSize:") * KIB; }
size_t thread_count(void) { return proc_number("/proc/self/status", "Threads:"); }

size_t mapping_count(void) {
    char text[4096];
    size_t lines = 0;
    int file = open("/proc/self/maps", O_RDONLY);
    CHECK(file >= 0);
    for (ssize_t length; (length = read(file, text, sizeof text)) > 0;)
        while (length--) lines += text[length] == '\n';
    close(file);
    return lines;
}

void sleep_ms(unsigned milliseconds) { usleep(milliseconds * 1000); }

void await_resident_below(size_t bytes) {
    for (int tries = 0; tries < 100 && resident_bytes() >= bytes; tries++) sleep_ms(50);
    CHECK_SIZES(resident_bytes(), <, bytes);
}

void limit_address_space(size_t more_bytes) {
    rlim_t bytes = address_space_bytes() + more_bytes;
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){bytes, bytes}) == 0);
}

pthread_t start_thread(void *(*run)(void *), void *argument) {
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 256 * KIB);
    int error = pthread_create(&thread, &attributes, run, argument);
    CHECK_THAT(error == 0, "cannot start a thread: %s", strerror(error));
    pthread_attr_destroy(&attributes);
    return thread;
}

void *join_thread(pthread_t thread) {
    void *result;
    CHECK(pthread_join(thread, &result) == 0);
    return result;
}

void run_threads(size_t count, void *(*run)(void *)) {
    pthread_t threads[count];
    for (size_t index = 0; index < count; index++) threads[index] = start_thread(run, (void *)index);
    for (size_t index = 0; index < count; index++) join_thread(threads[index]);
}
