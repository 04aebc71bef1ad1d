#!/usr/bin/env bash
# Runs the black-box tests under c_tests/ that `make contract-programs` has built. See docs/testing.md.
set -euo pipefail

usage() {
    cat <<'END'
usage: scripts/contract.sh [-s STRATEGY]... [-r] [-x FILE] [-j JOBS] [-t TARGET] [-p BYTES] [-l] [-v] [PATTERN]...
  PATTERN  run the cases whose name matches this regular expression (default: all)
  -s       bucket, buddy, slab or pool (default: all four); or system, to run without the library
  -r       run each case under one of the strategies, taken in rotation; under an emulator, leave out each +full
  -x       leave out the cases that match a glob in this file
  -j       cases at a time (default: one for each processor, at most 4)
  -t       the cases that were built with `make TARGET=...`, less those that c_tests/ports/TARGET.txt rules out
  -p       the page size, for a target that is emulated (default: 4096)
  -l       list the cases
  -v       also print each case that passes, with its time
END
}

refuse() {
    echo "contract.sh: $1" >&2
    exit 2
}

root=$(cd "$(dirname "$0")/.." && pwd)
out=$root/target
seconds_allowed=90 mib_allowed=4096

strategies=() exclusions=() rotate='' list_only='' verbose='' target='' page=4096
jobs=$(($(nproc) < 4 ? $(nproc) : 4))
while getopts s:x:j:t:p:rlvh option; do
    case $option in
    s)
        [[ $OPTARG =~ ^(bucket|buddy|slab|pool|system)$ ]] || refuse "-s takes bucket, buddy, slab, pool or system, not '$OPTARG'"
        strategies+=("$OPTARG")
        ;;
    x)
        [[ -f $OPTARG ]] || refuse "-x takes a file of globs, and there is no '$OPTARG'"
        exclusions+=("$OPTARG")
        ;;
    j)
        [[ $OPTARG =~ ^[1-9][0-9]*$ ]] || refuse "-j takes a positive number, not '$OPTARG'"
        jobs=$OPTARG
        ;;
    t)
        [[ -f $root/c_tests/ports/$OPTARG.txt ]] || refuse "-t takes a target that c_tests/ports/ names, not '$OPTARG'"
        target=$OPTARG out=$root/target/ports/$OPTARG
        exclusions+=("$root/c_tests/ports/$OPTARG.txt")
        ;;
    p)
        [[ $OPTARG =~ ^(4096|16384|65536)$ ]] || refuse "-p takes 4096, 16384 or 65536, not '$OPTARG'"
        page=$OPTARG
        ;;
    r) rotate=1 ;;
    l) list_only=1 ;;
    v) verbose=1 ;;
    h) usage && exit ;;
    *) usage >&2 && exit 2 ;;
    esac
done
shift $((OPTIND - 1))
((${#strategies[@]})) || strategies=(bucket buddy slab pool)
pattern=$(IFS='|' && echo "${*:-.}")

built=$out/contract ruled_out=()
mapfile -t ruled_out < <(sed -e '/^#/d; /^$/d' -e "s/^$page: //" /dev/null "${exclusions[@]}")
unset TEST_EMULATOR TEST_PAGE_SIZE
if [[ $target == aarch64-* ]]; then
    TEST_EMULATOR=$(command -v qemu-aarch64) || refuse "qemu-aarch64 is not installed: run scripts/toolchains.sh"
    export TEST_EMULATOR TEST_PAGE_SIZE=$page
    seconds_allowed=300
    [[ -z $rotate ]] || ruled_out+=('*+full')
fi

is_ruled_out() {
    local glob
    # shellcheck disable=SC2053
    for glob in "${ruled_out[@]}"; do [[ $1 != $glob ]] || return 0; done
    return 1
}

# Sets `start` to the words that run a test program. A script runs on this machine, whatever it examines.
find_start() {
    start=("$built/$1")
    [[ -z ${TEST_EMULATOR:-} || -L $built/$1 ]] || start=("$TEST_EMULATOR" -p "$page" "$built/$1")
}

[[ -f $built/programs.txt ]] || refuse "the tests are not built: run 'make contract-programs'"
cases=()
while read -r program; do
    is_ruled_out "$program/" && continue
    find_start "$program"
    listed=$("${start[@]}") || refuse "$program cannot list its cases"
    for name in $listed; do
        if [[ $program/$name =~ $pattern ]] && ! is_ruled_out "$program/$name"; then cases+=("$program/$name"); fi
    done
done <"$built/programs.txt"
((${#cases[@]})) || refuse "no case matches '$pattern'"
if [[ $list_only ]]; then
    printf '%s\n' "${cases[@]}"
    exit
fi

TEST_SCRATCH=$(mktemp -d)
export TEST_SCRATCH TEST_SOURCE=$root
: >"$TEST_SCRATCH/verdicts"
trap 'wait; rm -rf "$TEST_SCRATCH"' EXIT
no_skip=${POLYMALLOC_NO_SKIP:-}
unset LD_PRELOAD "${!POLYMALLOC_@}"

run_case() {
    local strategy=$1 name=$2 library=$out/release/libpolymalloc.so status=0 output verdict
    local began=${EPOCHREALTIME//[!0-9]/}
    find_start "${name%/*}"
    [[ $strategy != system ]] || library=''
    output=$(TEST_LIBRARY=$library POLYMALLOC_STRATEGY=${strategy#system} \
        "$built/watchdog" $seconds_allowed $mib_allowed "${start[@]}" "${name##*/}" 2>&1 </dev/null) || status=$?
    if ((status == 0)); then
        verdict=passed
    elif ((status == 77)) && [[ $no_skip != 1 ]]; then
        verdict=skipped
    elif ((status == 78)) && [[ ${TEST_EMULATOR:-} ]]; then
        verdict=beyond
    else
        verdict=failed
    fi
    echo $verdict >>"$TEST_SCRATCH/verdicts"
    [[ $verdict =~ failed|skipped || $verbose ]] || return 0
    printf '%-7s %-6s %s (%d ms)%s\n' $verdict "$strategy" "$name" $(((${EPOCHREALTIME//[!0-9]/} - began) / 1000)) \
        "${output:+$'\n'    ${output//$'\n'/$'\n'    }}"
}

# Each page size starts elsewhere, so that a case meets several strategies on Arm.
running=0 group='' turn=$((page / 4096 % 7))
for name in "${cases[@]}"; do
    if [[ ${name%%/*} != "$group" ]]; then
        group=${name%%/*}
        echo "$group: ${strategies[*]}"
    fi
    chosen=("${strategies[@]}")
    [[ -z $rotate ]] || chosen=("${strategies[turn++ % ${#strategies[@]}]}")
    for strategy in "${chosen[@]}"; do
        # A program that is linked to the library cannot run without it.
        if [[ $strategy == system && $name =~ \.(shared|static)/ ]]; then continue; fi
        if ((running++ >= jobs)); then wait -n || true; fi
        run_case "$strategy" "$name" &
    done
done
wait

# A case that left no verdict counts as failed.
passed=$(grep -c passed "$TEST_SCRATCH/verdicts" || true)
skipped=$(grep -c skipped "$TEST_SCRATCH/verdicts" || true)
beyond=$(grep -c beyond "$TEST_SCRATCH/verdicts" || true)
failed=$((running - passed - skipped - beyond))
((beyond == 0)) || echo "$beyond stopped where they would have measured the emulator; -v lists them as 'beyond'"
echo "$passed passed, $failed failed, $skipped skipped"
((failed == 0))
