# The input of the graphviz workload: a tree with some edges across it.
BEGIN {
    print "digraph {"
    for (i = 1; i < 1500; i++) {
        print "n" int(i / 3), "->", "n" i
        if (i % 6 == 0) print "n" int(i * 7919 % 1009 * i / 1009), "->", "n" i
    }
    print "}"
}
