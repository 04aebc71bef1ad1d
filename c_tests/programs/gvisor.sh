#!/usr/bin/env bash
# Under gVisor, which has a kernel of its own. Its vDSO is linked at the top of memory, and is not relocated.
here=$(dirname "$(readlink -f "$0")")
built=$(dirname "$0")/..
# shellcheck source=c_tests/harness/cases.sh
source "$here/../harness/cases.sh"

sandboxed() {
    runsc --root="$root" --ignore-cgroups --network=none "do" "$@" | cat
}

preloaded() {
    sandboxed env LD_PRELOAD="$TEST_LIBRARY" "$@"
}

case_a_pipeline_prints_the_same_in_each_check_mode() {
    local pipeline='seq 20000 | sort -r | perl -pe "push @kept, scalar reverse" | cksum'
    for check in frees sampled full; do
        [[ $(preloaded POLYMALLOC_CHECK=$check sh -c "$pipeline") == $(sh -c "$pipeline") ]]
    done
}

case_threads_churn_their_blocks() { sandboxed "$built/stress/threads" threads_churn_their_own_blocks; }
case_plugins_share_the_heap() { sandboxed "$built/hosts/deep_binding" a_sealed_plugin_shares_the_heap; }
case_a_thread_gives_memory_back() { sandboxed "$built/settings/purge" scattered_frees_start_the_thread; }

if (($#)); then
    need runsc perl
    root=$(mktemp -d -p "$TEST_SCRATCH")
    sandboxed true || skip "runsc cannot start a sandbox here"
    "case_$1"
else
    functions_after case_
fi
