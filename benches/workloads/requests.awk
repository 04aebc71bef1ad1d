# The requests of the redis workload: strings, hashes and sorted sets that are made, grown and deleted.
function below(n) {
    state = (state * 48271) % 2147483647
    return state % n
}

BEGIN {
    state = 1
    text = sprintf("%400s", "")
    gsub(/ /, "v", text)
    for (i = 0; i < 30000; i++) {
        print "SET string:" below(40000), substr(text, 1, 1 + below(400))
        print "APPEND string:" below(40000), substr(text, 1, 1 + below(100))
        print "HSET hash:" below(3000), "field" below(40), substr(text, 1, 1 + below(100))
        print "ZADD scores:" below(100), below(100000), "member" below(1000)
        print "DEL string:" below(80000)
    }
}
