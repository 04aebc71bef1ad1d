// Samples taken where another unwinder would wait for a lock that the loader or libgcc holds.
#include <dlfcn.h>
#include <link.h>
#include <polymalloc.h>

#include <atomic>
#include <stdexcept>
#include <string>

#include "harness.h"

#define OBSERVED "POLYMALLOC_PROFILE=/dev/null;POLYMALLOC_REPORT=/dev/null"

extern "C" void __register_frame(const void *), __deregister_frame(const void *);

// Far above the mean distance between samples, so all but certain to be one.
static void take_sample() { free(must(malloc(16 * MIB))); }

static void *sample_in_thread(void *) {
    take_sample();
    return nullptr;
}

static int wait_for_a_sampling_thread(dl_phdr_info *, size_t, void *) {
    take_sample();
    join_thread(start_thread(sample_in_thread, nullptr));
    return 1;
}

TEST_WITH(a_sample_does_not_need_the_loaders_lock, OBSERVED) { CHECK(dl_iterate_phdr(wait_for_a_sampling_thread, nullptr) == 1); }

static void throw_and_catch() {
    try {
        throw std::runtime_error(std::string(MIB, 'x'));
    } catch (const std::runtime_error &error) {
        CHECK(strlen(error.what()) == MIB);
    }
}

// As a JIT compiler does. On the next throw libgcc sorts the entries, and calls malloc under its lock.
static void register_frames_and_throw() {
    struct Entry {
        uint32_t length, back;
        uint64_t start, size;
    };
    struct Section {
        unsigned char common[16] = {12, 0, 0, 0, 0, 0, 0, 0, 1, 0, 1, 0x78, 16};
        Entry entries[40000];
        uint32_t end = 0;
    };
    static const Section *section = [] {
        auto *made = new Section;
        for (uint32_t n = 0; n < COUNT(made->entries); n++) made->entries[n] = {20, 20 + 24 * n, 4096 + n, 1};
        return made;
    }();
    __register_frame(section);
    throw_and_catch();
    __deregister_frame(section);
}

static void load_and_unload() {
    void *library = dlopen(beside_program("../environments/thread_storage.so"), RTLD_NOW);
    CHECK(library && dlclose(library) == 0);
    // Moves the next sample, so that in time some fall inside the loader.
    free(must(malloc(100 * KIB)));
}

static void fork_and_sample() {
    pid_t child = fork();
    if (child == 0) {
        take_sample();
        _exit(polymalloc_write_profile("/dev/null") || polymalloc_write_report("/dev/null"));
    }
    check_exits_cleanly(child);
}

static void write_both() { CHECK(polymalloc_write_profile("/dev/null") == 0 && polymalloc_write_report("/dev/null") == 0); }

static void (*const JOBS[])() = {fork_and_sample, load_and_unload, register_frames_and_throw, take_sample, write_both};
static std::atomic<int> forks_left{60};

TEST_WITH(sampling_goes_on_among_loading_throwing_and_forking, OBSERVED) {
    run_threads(COUNT(JOBS), [](void *index) -> void * {
        do JOBS[(size_t)index]();
        while (index ? forks_left > 0 : --forks_left > 0);
        return nullptr;
    });
}
