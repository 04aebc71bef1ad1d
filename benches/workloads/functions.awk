# The input of the cppcheck and clang-format workloads: C functions with loops and branches, one on each line.
BEGIN {
    print "struct item { int key; int weight; struct item *next; };"
    for (i = 0; i < count; i++) {
        printf "int total_%d(const struct item *item, int limit) { int total = %d; ", i, i
        printf "for (; item; item = item->next) { "
        for (k = 0; k <= i % 5; k++)
            printf "if (item->key %% %d == %d && total < limit) total += item->weight * %d; else ", k + 2, k, i % 97 + 2
        print "total--; } return total > limit ? limit : total; }"
    }
}
