#!/usr/bin/env bash
# Runs the black-box tests under c_tests/ that `make contract-programs` has built. See docs/testing.md.
set -euo pipefail

usage() {
    cat <<'END'
usage: scripts/contract.sh [-s STRATEGY]... [-j JOBS] [-l] [-v] [PATTERN]...
  PATTERN  run the cases whose name matches this regular expression (default: all)
  -s       bucket, buddy, slab or pool (default: all four); or system, to run without the library
  -j       cases at a time (default: one for each processor, at most 4)
  -l       list the cases
  -v       also print each case that passes, with its time
END
}

refuse() {
    echo "contract.sh: $1" >&2
    exit 2
}

root=$(cd "$(dirname "$0")/.." && pwd)
built=$root/target/contract
readonly seconds_allowed=90 mib_allowed=4096

strategies=() list_only='' verbose=''
jobs=$(($(nproc) < 4 ? $(nproc) : 4))
while getopts s:j:lvh option; do
    case $option in
    s)
        [[ $OPTARG =~ ^(bucket|buddy|slab|pool|system)$ ]] || refuse "-s takes bucket, buddy, slab, pool or system, not '$OPTARG'"
        strategies+=("$OPTARG")
        ;;
    j)
        [[ $OPTARG =~ ^[1-9][0-9]*$ ]] || refuse "-j takes a positive number, not '$OPTARG'"
        jobs=$OPTARG
        ;;
    l) list_only=1 ;;
    v) verbose=1 ;;
    h) usage && exit ;;
    *) usage >&2 && exit 2 ;;
    esac
done
shift $((OPTIND - 1))
((${#strategies[@]})) || strategies=(bucket buddy slab pool)
pattern=$(IFS='|' && echo "${*:-.}")

[[ -f $built/programs.txt ]] || refuse "the tests are not built: run 'make contract-programs'"
cases=()
while read -r program; do
    listed=$("$built/$program") || refuse "$program cannot list its cases"
    for name in $listed; do
        if [[ $program/$name =~ $pattern ]]; then cases+=("$program/$name"); fi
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
    local strategy=$1 name=$2 library=$root/target/release/libpolymalloc.so status=0 output verdict
    local start=${EPOCHREALTIME//[!0-9]/}
    [[ $strategy != system ]] || library=''
    output=$(TEST_LIBRARY=$library POLYMALLOC_STRATEGY=${strategy#system} \
        "$built/watchdog" $seconds_allowed $mib_allowed "$built/${name%/*}" "${name##*/}" 2>&1 </dev/null) || status=$?
    if ((status == 0)); then
        verdict=passed
    elif ((status == 77)) && [[ $no_skip != 1 ]]; then
        verdict=skipped
    else
        verdict=failed
    fi
    echo $verdict >>"$TEST_SCRATCH/verdicts"
    [[ $verdict != passed || $verbose ]] || return 0
    printf '%-7s %-6s %s (%d ms)%s\n' $verdict "$strategy" "$name" $(((${EPOCHREALTIME//[!0-9]/} - start) / 1000)) \
        "${output:+$'\n'    ${output//$'\n'/$'\n'    }}"
}

running=0 group=''
for name in "${cases[@]}"; do
    if [[ ${name%%/*} != "$group" ]]; then
        group=${name%%/*}
        echo "$group: ${strategies[*]}"
    fi
    for strategy in "${strategies[@]}"; do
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
failed=$((running - passed - skipped))
echo "$passed passed, $failed failed, $skipped skipped"
((failed == 0))
