#!/usr/bin/env bash
# What the library offers to the loader, and asks of it.
here=$(dirname "$(readlink -f "$0")")
# shellcheck source=c_tests/harness/cases.sh
source "$here/../harness/cases.sh"

case_are_exactly_the_listed_names() {
    diff <({
        grep -v '^#' "$here/exports.txt" | tr ' ' '\n'
        grep -oE '\bpolymalloc_[a-z0-9_]+\(' "$here/../../include/polymalloc.h" | tr -d '('
        echo polymalloc_strategy
    } | sort -u) <(nm -D --defined-only "$TEST_LIBRARY" | cut -d' ' -f3 | sed 's/^dlopen$/__gmon_start__/' | sort)
}

case_need_only_libc() {
    local needed
    needed=$(readelf -d "$TEST_LIBRARY" | sed -n 's/.*(NEEDED).*\[\(.*\)\]/\1/p')
    # Before 2.34, glibc was several libraries.
    [[ $needed == *libc.so* ]] && ! grep -vE '^(ld-linux|lib(c|dl|pthread|rt)\.so)' <<<"$needed"
}

case_borrow_no_other_allocator() {
    local imports
    imports=$(nm -D --undefined-only "$TEST_LIBRARY")
    ! grep -E ' (__libc_)?(malloc|calloc|realloc|memalign|posix_memalign|free|s?brk)(@|$)' <<<"$imports"
}

if (($#)); then
    need_library
    need nm readelf
    "case_$1"
else
    functions_after case_
fi
