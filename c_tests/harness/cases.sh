# shellcheck shell=bash
# What test scripts share. Like a test program, a script lists its cases, or runs the one that it is given.
set -euo pipefail

skip() {
    echo "$1" >&2
    exit 77
}

need() {
    for program; do command -v "$program" >/dev/null || skip "$program is not installed"; done
}

need_library() {
    [[ $TEST_LIBRARY ]] || skip "this is about the library"
}

# The names of the functions that start with $1, without it.
functions_after() {
    compgen -A function "$1" | sed "s/^$1//"
}
