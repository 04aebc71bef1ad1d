/* Keeps 100,000 objects of random sizes alive, and replaces a random one N times. */
#include <polymalloc/buckets.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { OBJECTS = 100000, MAX_REPLACEMENTS = 1000000000 };

static struct object {
    uint64_t *data;
    uint32_t size, serial;
} objects[OBJECTS];

static void *(*allocate)(size_t) = mymalloc;
static void (*release)(void *) = myfree;
static size_t bytes_held;

static uint64_t stamp(const struct object *object) { return (uint64_t)object->size << 32 | object->serial; }

static void create(struct object *object) {
    static uint32_t serial;
    object->size = 8 + rand() % 4096;
    object->serial = serial++;
    object->data = allocate(object->size);
    if (!object->data) {
        fprintf(stderr, "replacements: out of memory with %zu bytes held\n", bytes_held);
        exit(1);
    }
    *object->data = stamp(object);
    bytes_held += object->size;
}

static void destroy(const struct object *object) {
    if (*object->data != stamp(object)) {
        fprintf(stderr, "replacements: the object at %p was overwritten\n", (void *)object->data);
        exit(1);
    }
    bytes_held -= *object->data >> 32;
    release(object->data);
}

int main(int argc, char **argv) {
    const char *allocator = argc == 3 ? argv[2] : "mymalloc";
    if (argc < 2 || argc > 3 || (strcmp(allocator, "mymalloc") != 0 && strcmp(allocator, "malloc") != 0)) {
        fprintf(stderr, "usage: replacements <N> [mymalloc|malloc]\n");
        return 2;
    }
    char *end;
    long replacements = strtol(argv[1], &end, 10);
    if (end == argv[1] || *end || replacements < 0 || replacements > MAX_REPLACEMENTS) {
        fprintf(stderr, "replacements: N is '%s', but must be a whole number from 0 to %d\n", argv[1],
                MAX_REPLACEMENTS);
        return 2;
    }
    if (strcmp(allocator, "malloc") == 0) allocate = malloc, release = free;

    for (int i = 0; i < OBJECTS; i++) create(&objects[i]);
    for (long i = 0; i < replacements; i++) {
        struct object *object = &objects[rand() % OBJECTS];
        destroy(object);
        create(object);
    }
    for (int i = 0; i < OBJECTS; i++) destroy(&objects[i]);

    printf("num replacements:%ld\nremain mem:%zu\n", replacements, bytes_held);
    return bytes_held != 0;
}
