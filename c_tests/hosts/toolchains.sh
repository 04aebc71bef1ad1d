#!/usr/bin/env bash
# Programs that a compiler has instrumented or hardened.
here=$(dirname "$(readlink -f "$0")")
# shellcheck source=c_tests/harness/cases.sh
source "$here/../harness/cases.sh"

# Builds a program with the command given, and runs it under the preload. Sanitizers of this age need the addresses
# of a program to be random in no more than 28 bits.
run_built_by() {
    need "$1"
    cat >main.c <<'END'
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
static void *work(void *size) { return malloc((size_t)size); }
int main(void) {
    pthread_t thread;
    void *block;
    if (pthread_create(&thread, NULL, work, (void *)100) || pthread_join(thread, &block)) return 1;
    free(block);
    return puts("ran") < 0;
}
END
    "$@" -pthread main.c -o main 2>/dev/null || skip "$* cannot build a program"
    [[ $(setarch -R env LD_PRELOAD="$TEST_LIBRARY" ./main 2>&1) == ran ]]
}

case_clangs_thread_sanitizer() { run_built_by clang -fsanitize=thread; }
case_clangs_address_sanitizer() { run_built_by clang -fsanitize=address; }
case_gccs_thread_sanitizer() { run_built_by gcc -fsanitize=thread; }
case_gccs_static_thread_sanitizer() { run_built_by gcc -fsanitize=thread -static-libtsan; }

# The link is partial, because the system's own start files may lack the mark.
case_the_archive_keeps_a_programs_shadow_stack_mark() {
    need_library
    [[ $(uname -m) == x86_64 ]] || return 0
    echo 'void *malloc(unsigned long); void *use(void) { return malloc(1); }' >use.c
    cc -fcf-protection=full -c use.c
    ld -r use.o "${TEST_LIBRARY%.so}.a" -o linked.o
    [[ $(readelf -sW linked.o) =~ FUNC[^$'\n']*' malloc' && $(readelf -n linked.o) == *'x86 feature: SHSTK'* ]]
}

if (($#)); then
    cd "$(mktemp -d -p "$TEST_SCRATCH")"
    "case_$1"
else
    functions_after case_
fi
