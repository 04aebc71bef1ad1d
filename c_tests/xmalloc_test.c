/* The buffer pools' test program: seven allocations, four frees, and a snapshot after each. */
#include <polymalloc/pools.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { REQUESTS = 7, POOLS = 4 };

struct account {
    int bytes, buffers, fragmented;
};

static void print_and_check_snapshot(const char *title, const struct account accounts[POOLS]) {
    static const int buffer_sizes[POOLS] = {20, 64, 8, 8192};
    char expected[POOLS * 160], *end = expected;
    for (int id = 0; id < POOLS; id++)
        end += sprintf(end,
                       "pool_id=%d, buffer_size=%d, total_buffers=%d, allocated_bytes=%d, allocated_buffers=%d, "
                       "fragmented_bytes=%d\n",
                       id, buffer_sizes[id], BP_MAXN, accounts[id].bytes, accounts[id].buffers,
                       accounts[id].fragmented);
    char *snapshot = xheap_snapshot();
    printf("%s\n%s", title, snapshot ? snapshot : "");
    if (!snapshot || strcmp(snapshot, expected) != 0) {
        fprintf(stderr, "wrong snapshot; expected\n%s", expected);
        exit(1);
    }
    free(snapshot);
}

int main(void) {
    static const int sizes[REQUESTS] = {19, 63, 43, 11, 1, 4, 8192};
    static const bool freed[REQUESTS] = {true, true, false, true, false, true, false};
    char *buffers[REQUESTS];

    xmalloc_init();
    for (int i = 0; i < REQUESTS; i++) {
        buffers[i] = xmalloc(sizes[i]);
        if (buffers[i] == (void *)SYSERR) {
            fprintf(stderr, "xmalloc(%d) failed\n", sizes[i]);
            return 1;
        }
        memset(buffers[i], 'a' + i, sizes[i]);
    }
    print_and_check_snapshot("After allocating 19, 63, 43, 11, 1, 4 and 8192 bytes:",
                             (struct account[]){{30, 2, 10}, {106, 2, 22}, {5, 2, 11}, {8192, 1, 0}});

    for (int i = 0; i < REQUESTS; i++) {
        if (buffers[i][0] != 'a' + i || buffers[i][sizes[i] - 1] != 'a' + i) {
            fprintf(stderr, "the buffer of %d bytes was overwritten\n", sizes[i]);
            return 1;
        }
        if (freed[i]) xfree(buffers[i]);
    }
    print_and_check_snapshot("After freeing 19, 63, 11 and 4:",
                             (struct account[]){{0, 0, 0}, {43, 1, 21}, {1, 1, 7}, {8192, 1, 0}});
    return 0;
}
