/* A harness that gets the library by dlopen, as a script would, beside a foreign library.
 * The process's malloc stays the C library's. */
#include <dlfcn.h>
#include <string.h>

#include "expect.h"

int main(int argc, char **argv) {
    EXPECT(argc == 3 && dlopen(argv[2], RTLD_NOW | RTLD_GLOBAL));
    void *library = dlopen(argv[1], RTLD_NOW);
    EXPECT(library);
    void (*xmalloc_init)(void) = dlsym(library, "xmalloc_init");
    void *(*xmalloc)(int) = dlsym(library, "xmalloc");
    char *(*xheap_snapshot)(void) = dlsym(library, "xheap_snapshot");
    void (*my_setup)(int, int, void *) = dlsym(library, "my_setup");
    void *(*my_malloc)(int) = dlsym(library, "my_malloc");
    void *(*mymalloc)(size_t) = dlsym(library, "mymalloc");
    /* The allocators' own tables grow and are freed again, all by one malloc. */
    for (int round = 0; round < 3; round++) {
        xmalloc_init();
        my_setup(round % 2, 1 << 23, NULL);
        for (int size = 8; size < 200; size++) EXPECT(xmalloc(size) != (void *)-1 && my_malloc(size) && mymalloc(20 * size));
        char *snapshot = xheap_snapshot();
        EXPECT(strstr(snapshot, "pool_id=0, buffer_size=8,") == snapshot);
        free(snapshot);
    }
    return 0;
}
