// exits CASE: one small program for each way to lose a block by the exit, or to keep it. With no case it lists them,
// each with the blocks and bytes that it loses.
#include <dlfcn.h>
#include <malloc.h>
#include <pthread.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <ucontext.h>
#include <unistd.h>

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <clocale>
#include <csignal>
#include <string>
#include <thread>
#include <vector>

struct Node {
    void *volatile next;
};
struct Shape {
    virtual ~Shape() = default;
    long sides = 3;
};

void *volatile global;
thread_local void *volatile local;

static void drop(void *block) { asm volatile("" : : "r"(block) : "memory"); }

__attribute__((noinline)) static void lose_forty() {
    drop(malloc(40));  // loses
}

static Node *chain(int count) { return count == 0 ? nullptr : new Node{chain(count - 1)}; }

template <int DEPTH>
__attribute__((noinline)) static void descend() {
    if constexpr (DEPTH == 0) lose_forty();
    else descend<DEPTH - 1>();
    drop(nullptr);
}

__attribute__((noinline)) static void outermost() {
    descend<22>();
    drop(nullptr);
}

static void ring() {
    Node *first = chain(2);
    static_cast<Node *>(first->next)->next = first;
    drop(first);
}

static void reused() {
    auto *parent = static_cast<Node *>(malloc(24));
    parent->next = malloc(40);
    free(parent);
    global = malloc(24);
}

// Every byte must survive, through small blocks, runs of pages and mappings.
static void resized() {
    unsigned char *block = nullptr;
    size_t size = 0;
    for (size_t next : {1, 8, 9, 24, 3000, 16, 70000, 65536, 300000, 40 << 20, 41 << 20, 100000, 77}) {
        block = static_cast<unsigned char *>(realloc(block, next));
        for (size_t at = 0; at < size && at < next; at++)
            if (block[at] != at % 251) abort();
        if (malloc_usable_size(block) < next) abort();
        size = malloc_usable_size(block);
        for (size_t at = 0; at < size; at++) block[at] = at % 251;
    }
    drop(block);
}

static void sleeper() {
    static pthread_barrier_t started;
    pthread_barrier_init(&started, nullptr, 2);
    std::thread([] {
        void *mine = malloc(40);
        pthread_barrier_wait(&started);
        for (;; drop(mine)) pause();
    }).detach();
    pthread_barrier_wait(&started);
}

static void churner() {
    std::thread([] {
        for (size_t n = 0;; n++) {
            void *block = malloc(n % 600);
            drop(block);
            free(block);
        }
    }).detach();
    usleep(5000);
}

static void in_a_child() {
    if (fork() == 0) lose_forty(), exit(0);
    wait(nullptr);
}

static void forks() {
    if (fork() == 0) exit(0);
    wait(nullptr);
}

static void in_shared_memory() {
    auto *shared = static_cast<void **>(mmap(nullptr, 8, 3, MAP_SHARED | MAP_ANONYMOUS, -1, 0));
    *shared = malloc(40);
    forks();
}

static void beside_a_thread() {
    static volatile bool has_started;
    std::thread([] {
        for (local = malloc(40), has_started = true;;) pause();
    }).detach();
    while (!has_started) usleep(100);
    forks();
}

static void killed_at_exit() {
    for (int wait_us = 0; wait_us < 6000; wait_us += 500) {
        pid_t child = fork();
        if (child == 0) exit(0);
        usleep(wait_us), kill(child, SIGKILL), wait(nullptr);
    }
}

static void with_no_descriptor() {
    rlimit few = {32, 32};
    setrlimit(RLIMIT_NOFILE, &few);
    while (dup(2) >= 0) {}
    lose_forty();
}

__attribute__((noinline)) static void allocate() {
    void *volatile block = malloc(10);
    free(block);
    drop(nullptr);
}

template <int BYTES, int CALLS = 40>
__attribute__((noinline)) static void under_a_frame() {
    char frame[CALLS == 0 ? BYTES : 1];
    if constexpr (CALLS == 0) allocate();
    else under_a_frame<BYTES, CALLS - 1>();
    drop(frame);
}

// One call at one depth, first under a long frame and then on a stack that ends before that did.
static void on_fibers() {
    char *stack = static_cast<char *>(mmap(nullptr, 4 << 16, 3, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    auto run = [stack](void (*body)(), size_t size) {
        ucontext_t here, fiber;
        getcontext(&fiber);
        fiber.uc_stack = {stack, 0, size}, fiber.uc_link = &here;
        makecontext(&fiber, body, 0), swapcontext(&here, &fiber);
    };
    for (int n = 0; n < 2; n++) run(under_a_frame<(1 << 16) + 256>, 4 << 16);
    mprotect(stack + (3 << 16), 1 << 16, PROT_NONE);
    for (int less = 0; less < 512; less += 16) run(under_a_frame<16>, (3 << 16) - less);
}

static const struct {
    const char *name;
    int blocks, bytes;
    void (*run)();
} CASES[] = {
    {"freed", 0, 0, [] { drop(std::vector<std::string>(100, std::string(100, 'x')).data()); }},
    {"forty-bytes", 1, 40, lose_forty},
    {"one-byte", 1, 1, [] { drop(calloc(1, 1)); }},
    {"large", 1, 50000000, [] { drop(malloc(50000000)); }},
    {"aligned", 1, 100, [] { drop(memalign(4096, 100)); }},
    {"object", 1, 16, [] { drop(new Shape); }},
    {"list", 10, 80, [] { drop(chain(10)); }},
    {"ring", 2, 16, ring},
    {"resized", 1, 77, resized},
    {"deep", 1, 40, outermost},
    {"pointer-in-reused-block", 1, 40, reused},
    {"pointer-to-end", 1, 48, [] { global = static_cast<char *>(malloc(48)) + 48; }},
    {"before-exit", 1, 40, [] { lose_forty(), exit(0); }},
    {"in-exit-handler", 1, 40, [] { atexit(lose_forty); }},
    {"in-ended-thread", 1, 40, [] { std::thread(lose_forty).join(); }},
    {"ended-threads-local", 1, 40, [] { std::thread([] { local = malloc(40); }).join(); }},
    {"in-child", 1, 40, in_a_child},
    {"no-descriptor", 1, 40, with_no_descriptor},
    {"global", 0, 0, [] { global = chain(10); }},
    {"interior", 0, 0, [] { global = static_cast<char *>(malloc(48)) + 47; }},
    {"tagged", 0, 0, [] { global = reinterpret_cast<void *>(reinterpret_cast<uintptr_t>(malloc(48)) | 1ull << 60); }},
    {"thread-local", 0, 0, [] { local = malloc(40); }},
    {"mapping", 0, 0, [] { *static_cast<void **>(mmap(nullptr, 8, 3, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)) = malloc(40); }},
    {"callers-frame", 0, 0, [] { Node mine{malloc(40)}; drop(&mine), exit(0); }},
    {"sleeping-thread", 0, 0, sleeper},
    {"running-thread", 0, 0, churner},
    {"shared-memory", 0, 0, in_shared_memory},
    {"forked-beside-thread", 0, 0, beside_a_thread},
    {"killed-at-exit", 0, 0, killed_at_exit},
    {"fibers", 0, 0, on_fibers},
    {"libc", 0, 0, [] { setenv("A", "b", 1), setlocale(LC_ALL, "C.UTF-8"), dlopen("libm.so.6", RTLD_NOW), puts(""); }},
};

int main(int count, char **words) {
    for (auto &each : CASES) {
        if (count == 1) printf("%s %d %d\n", each.name, each.blocks, each.bytes);
        else if (strcmp(words[1], each.name) == 0) each.run();
    }
    return count > 2 ? atoi(words[2]) : 0;
}
