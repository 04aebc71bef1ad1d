// faults            lists the faults, one to a line
// faults N ROUNDS   commits fault N that many times
#include <cstdio>
#include <cstdlib>
#include <cstring>

// Hides a pointer from the compiler, which would otherwise warn of each fault or remove it.
static char *hide(void *pointer) {
    asm volatile("" : "+r"(pointer) : : "memory");
    return static_cast<char *>(pointer);
}

static char *fresh(size_t size) { return hide(memset(hide(malloc(size)), 0, size)); }

static char *freed() {
    char *block = fresh(37);
    free(hide(block));
    return hide(block);
}

// Calls `touch` on a byte at this offset from a live block.
static void outside(size_t size, long offset, void (*touch)(char *)) {
    char *block = fresh(size);
    touch(hide(block + offset));
    free(hide(block));
}

static volatile char sink;
static void peek(char *byte) { sink = *byte; }
static void poke(char *byte) { *byte = 0, hide(byte); }

static const struct {
    const char *name;
    void (*commit)();
} FAULTS[] = {
    {"No fault", [] { outside(37, 36, poke); }},
    {"Double free, at once", [] { free(freed()); }},
    {"Double free, after the next `malloc`",
     [] {
         char *block = freed();
         fresh(37);
         free(block);
     }},
    {"Double free, of a block that was overwritten", [] { free(hide(memset(freed(), 0, 37))); }},
    {"`free` of an interior pointer", [] { free(hide(fresh(37) + 16)); }},
    {"`free` of a stack address",
     [] {
         alignas(16) char local[64] = "";
         free(hide(local + 16));
     }},
    {"Write one byte past the end", [] { outside(37, 37, poke); }},
    {"Write one byte before the start", [] { outside(37, -1, poke); }},
    {"Write after free", [] { poke(freed() + 20); }},
    {"Write after free, after the next `malloc`",
     [] {
         char *block = freed(), *next = fresh(37);
         poke(block + 20);
         free(next);
     }},
    {"Read after free", [] { peek(freed() + 20); }},
    {"Read one byte past 48 bytes", [] { outside(48, 48, peek); }},
    {"Read one byte past 37 bytes", [] { outside(37, 37, peek); }},
    {"`free` of a block from `new[]`", [] { free(hide(new char[37])); }},
    {"Sized `delete` with the wrong size", [] { operator delete(hide(operator new(37)), 8); }},
    {"Branch on a byte that was never written",
     [] {
         char *block = hide(malloc(37));
         if (block[20] == 99) hide(nullptr);
         free(block);
     }},
    {"Read past an array on the stack",
     [] {
         char local[37] = "";
         peek(hide(local) + 37);
     }},
};

int main(int argc, char **argv) {
    const size_t count = sizeof FAULTS / sizeof *FAULTS;
    if (argc == 1) {
        for (auto &fault : FAULTS) puts(fault.name);
        return 0;
    }
    size_t number = argc == 3 ? strtoul(argv[1], nullptr, 10) : count;
    if (number >= count) return fprintf(stderr, "usage: faults [N ROUNDS], with N below %zu\n", count), 2;
    for (long round = atol(argv[2]); round > 0; round--) FAULTS[number].commit();
}
