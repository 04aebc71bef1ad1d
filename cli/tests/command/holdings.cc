// holdings PLANTED [moving [BALLAST_MIB]]: keeps blocks in every way that a scan must see, and loses PLANTED structures.
// It then writes its id to the file `pid`. It aborts if a call is disturbed or a block is damaged.
#include <pthread.h>
#include <semaphore.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <unistd.h>

#include <atomic>
#include <csignal>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <thread>
#include <unordered_map>
#include <vector>

#define APART __attribute__((noinline))

struct Session {
    virtual ~Session() = default;
    std::vector<char> buffer = std::vector<char>(208);
};
namespace app {
struct Order {
    virtual ~Order() = default;
    Order *volatile next = nullptr;
    char *volatile note = nullptr;
};
}  // namespace app
struct Node {
    Node *volatile next;
};

std::unordered_map<int, Session *> session_table;
void *volatile by_name, *volatile by_number;
volatile uintptr_t tagged, interior;
thread_local void *volatile scratch;
sem_t started;
// `gcore` writes out untouched memory, leaves out the kernel's data, and interrupts `epoll_wait`.
const bool is_dumped = getenv("DUMPED");

APART static void *block(size_t size) { return memset(malloc(size), 1, size); }

APART static void wipe_stack() {
    char bytes[16384];
    explicit_bzero(bytes, sizeof bytes);
}

// Three orders and their notes. With `is_ring` the last leads back to the first.
APART static void lose(bool is_ring) {
    app::Order *first = nullptr, *last = nullptr;
    for (int n = 0; n < 3; n++) {
        auto *order = new app::Order;  // loses
        order->note = strcpy(static_cast<char *>(calloc(1, 1024)), "note \"\x1b[2J</script>");
        order->next = first;
        first = order;
        if (n == 0) last = order;
    }
    if (is_ring) last->next = first;
    asm volatile("" : : "r"(first) : "memory");
}

APART static void keep() {
    for (int n = 0; n < 4000; n++) session_table[n] = new Session;
    by_name = by_number = block(512 << 10);
    tagged = reinterpret_cast<uintptr_t>(block(48)) | 0xfff9ull << 48 | 3;
    interior = reinterpret_cast<uintptr_t>(block(100000)) + 99999;
    // Most of this is never touched, and a scan must leave it so.
    auto *own = static_cast<void **>(
        mmap(nullptr, 1 << 30, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
    if (is_dumped) munmap(own + (1 << 17), (1 << 30) - (1 << 20));
    own[70000] = block(384 << 10);
}

APART static int poller() {
    int poll = epoll_create1(0), ends[2];
    epoll_event event = {EPOLLIN, {is_dumped ? nullptr : block(64)}};
    if (pipe(ends) != 0 || epoll_ctl(poll, EPOLL_CTL_ADD, ends[0], &event) != 0) abort();
    explicit_bzero(&event, sizeof event);
    return poll;
}

static void work() {
    pthread_setname_np(pthread_self(), "worker\x1b<b>");
    scratch = block(192 << 10);
    // The compiler keeps this in a register.
    auto *mine = static_cast<volatile char *>(block(256 << 10));
    int poll = poller();
    wipe_stack();
    sem_post(&started);
    epoll_event event = {};
    while (epoll_wait(poll, &event, 1, -1) < 0 && is_dumped) {}
    *mine = 0;
    abort();
}

// Each of these has the only pointer to its blocks, and never leaves it in one place.
const size_t SLOTS = 1 << 18;
void *volatile near_slots[64];

static void swap_with_a_global() {
    auto *far = static_cast<void *volatile *>(calloc(64, sizeof(void *)));
    for (auto &slot : near_slots) slot = block(32);
    for (size_t n = 0;; n++) {
        void *one = near_slots[n % 64], *other = far[n % 64];
        near_slots[n % 64] = other, far[n % 64] = one;
    }
}

static void rove() {
    auto *slots = static_cast<void *volatile *>(calloc(SLOTS, sizeof(void *)));
    slots[0] = block(32);
    for (size_t at = 0, next = 1;; at = next, next = (next * 40501 + 13) % SLOTS) {
        void *moved = slots[at];
        slots[at] = nullptr, slots[next] = moved;
    }
}

static void reverse() {
    Node *list = nullptr;
    for (int n = 0; n < 5000; n++) list = new Node{list};
    for (;;) {
        Node *reversed = nullptr;
        while (Node *node = list) list = node->next, node->next = reversed, reversed = node;
        list = reversed;
    }
}

static void repack() {
    static void *volatile *volatile envelope = nullptr;
    for (size_t n = 0;; n++) {
        auto *next = static_cast<void *volatile *>(malloc(n % 5000 == 0 ? 100000 : 16 + n % 700));
        *next = envelope ? *envelope : block(32);
        if (envelope) *envelope = nullptr;
        free(const_cast<void **>(envelope));
        envelope = next;
    }
}

// As a copying collector does, among so many mappings that listing them takes longer than a pause.
static void remap() {
    const size_t PAGE = sysconf(_SC_PAGESIZE), MAPPINGS = is_dumped ? 0 : 3000, PLACES = 512;
    auto map = [](char *at, size_t size, int rights) {
        return static_cast<char *>(mmap(at, size, rights, MAP_PRIVATE | MAP_ANONYMOUS | (at ? MAP_FIXED : 0), -1, 0));
    };
    char *places = map(nullptr, (PLACES + MAPPINGS) * PAGE, PROT_NONE);
    for (size_t n = 0; n < MAPPINGS; n += 2) *map(places + (PLACES + n) * PAGE, PAGE, PROT_READ | PROT_WRITE) = 1;
    auto *space = reinterpret_cast<void **>(map(places, PAGE, PROT_READ | PROT_WRITE));
    for (int n = 0; n < 100; n++) space[n] = block(32);
    for (size_t n = 1;; n++, usleep(10000)) {
        void *next = memcpy(map(places + n % PLACES * PAGE, PAGE, PROT_READ | PROT_WRITE), space, PAGE);
        map(reinterpret_cast<char *>(space), PAGE, PROT_NONE);
        space = static_cast<void **>(next);
    }
}

static void hand_over() {
    for (void *baton = block(32);; usleep(500))
        std::thread([&baton] {
            void *mine = __atomic_exchange_n(&baton, nullptr, __ATOMIC_SEQ_CST);
            usleep(500);
            __atomic_store_n(&baton, mine, __ATOMIC_SEQ_CST);
        }).join();
}

std::atomic<long> signals_taken;
Node *ballast;

static void signal_itself() {
    signal(SIGUSR1, [](int) { signals_taken++; });
    for (long sent = 1;; sent++)
        if (raise(SIGUSR1) != 0 || signals_taken != sent) abort();
}

int main(int count, char **words) {
    sem_init(&started, 0, 0);
    keep();
    for (int n = 0; n < (count > 3 ? atoi(words[3]) << 13 : 0); n++) ballast = new (calloc(1, 128)) Node{ballast};
    std::thread(work).detach();
    sem_wait(&started);
    if (count > 2)
        for (auto mover : {swap_with_a_global, rove, reverse, repack, remap, hand_over, signal_itself})
            std::thread(mover).detach();
    for (int n = 0; n < atoi(words[1]); n++) lose(n % 2);
    FILE *file = fopen("pid", "w");
    fprintf(file, "%d\n", getpid());
    wipe_stack();
    fclose(file);
    // With this file it goes on leaking, for a profile to see.
    for (; access("dripping", F_OK) == 0; usleep(1000)) lose(false);
    for (;;) pause();
}
