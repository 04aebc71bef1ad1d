#!/usr/bin/env bash
# Real programs, with another allocator in charge.
here=$(dirname "$(readlink -f "$0")")
built=$(dirname "$0")
# shellcheck source=c_tests/harness/cases.sh
source "$here/../harness/cases.sh"

# grep grows its tables with reallocarray.
case_grep_runs_behind_another_preload() {
    [[ $(LD_PRELOAD="$built/allocator.so $TEST_LIBRARY" grep -cE 'a+(b|c)' <<<aab) == 1 ]]
}

case_grep_runs_under_valgrind() {
    need valgrind
    [[ $(LD_PRELOAD=$TEST_LIBRARY valgrind -q --error-exitcode=1 grep -cE 'a+(b|c)' <<<aab) == 1 ]]
}

if (($#)); then "case_$1"; else functions_after case_; fi
