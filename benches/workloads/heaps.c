/* heaps SHAPE MILLIONS [busy]: builds that many million blocks of 100 bytes, loses a tenth, and writes its id to
 * stdout. With `busy` it then spins, and on SIGTERM prints the longest time in ms for which it did not run. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "draw.h"

struct node {
    struct node *links[4];
    char text[68];
};

static struct node *volatile lists[2];
static struct node **volatile table;
static volatile sig_atomic_t is_done;

static void finish(int signal) { is_done = signal; }

static double now_ms(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec * 1e3 + (double)time.tv_nsec / 1e6;
}

/* `list` is in order of address, `shuffled` is a list in no order, `table` is an array of blocks, and in `graph` each
 * block has four pointers to any others. */
__attribute__((noinline)) static void build(const char *shape, size_t count) {
    struct node **nodes = malloc(count * sizeof *nodes);
    size_t held = 0;
    uint64_t state = 1;
    for (size_t index = 0; index < count; index++) {
        struct node *node = calloc(1, sizeof *node);
        snprintf(node->text, sizeof node->text, "node %zu", index);
        if (index % 10 != 9) nodes[held++] = node;
    }
    for (size_t index = held - 1; index > 0 && strcmp(shape, "list") != 0; index--) {
        size_t other = below(&state, index + 1);
        struct node *node = nodes[other];
        nodes[other] = nodes[index];
        nodes[index] = node;
    }
    if (strcmp(shape, "table") == 0) {
        table = nodes;
        return;
    }
    for (size_t index = 0; index + 1 < held; index++) {
        nodes[index]->links[0] = nodes[index + 1];
        for (int link = 1; link < 4 && strcmp(shape, "graph") == 0; link++)
            nodes[index]->links[link] = nodes[below(&state, held)];
    }
    lists[0] = nodes[0];
    free(nodes);
}

int main(int count, char **words) {
    if (count < 3) return 2;
    build(words[1], (size_t)(atof(words[2]) * 1e6));
    signal(SIGTERM, finish);
    printf("%d\n", getpid());
    fflush(stdout);
    double longest = 0;
    for (double last = now_ms(); !is_done;) {
        if (count == 3) pause();
        struct node *moved = lists[0];
        lists[0] = lists[1];
        lists[1] = moved;
        double now = now_ms();
        if (count > 3 && now - last > longest) longest = now - last;
        last = now;
    }
    printf("%.1f\n", longest);
    return 0;
}
