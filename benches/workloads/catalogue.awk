# The input of the xmllint workload: about 30 MB of nested elements, attributes and text.
BEGIN {
    print "<catalogue>"
    for (i = 0; i < 130000; i++) {
        printf "<item id='i%d' shelf='%d'><title>Volume %d of the series</title>", i, i * 7919 % 1009, i
        for (k = 0; k < i % 7; k++) printf "<note kind='k%d'>%0*d</note>", k, 5 + (i + k) % 40, i
        print "</item>"
    }
    print "</catalogue>"
}
