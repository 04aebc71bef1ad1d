# Counts made-up words in nested arrays, which are filled and dropped.
BEGIN {
    for (round = 0; round < 2; round++) {
        for (i = 0; i < 160000; i++) {
            split("w" i * 7919 % 100003 " x" i % 997 " y" i, words)
            index_of[words[2]][words[1]] = toupper(words[3]) words[1]
        }
        for (group in index_of) for (word in index_of[group]) total += length(index_of[group][word])
        delete index_of
    }
    print total
}
