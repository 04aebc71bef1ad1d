// A little of everything that a scan reads, and no more, so that its dump is quick to scan. It writes its id to `pid`.
#include <unistd.h>

#include <cstdio>
#include <cstdlib>

struct Link {
    virtual ~Link() = default;
    Link *next = nullptr;
    void *data = nullptr;
};

Link *kept;
thread_local void *volatile large;

int main() {
    for (int n = 0; n < 300; n++) {
        auto *link = new Link;
        link->next = kept;
        link->data = malloc(n % 100 == 0 ? 70000 : 16 << n % 7);
        if (n % 3 != 0) kept = link;
        asm volatile("" : : "r"(link) : "memory");
    }
    large = aligned_alloc(64 << 20, 4096);
    FILE *file = fopen("pid", "w");
    fprintf(file, "%d\n", getpid());
    fclose(file);
    pause();
}
