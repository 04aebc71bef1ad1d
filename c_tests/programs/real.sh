#!/usr/bin/env bash
# Real programs print the same with the library as without it, also under POLYMALLOC_CHECK=sampled and full, and with
# the labels of `run --leaks`.
# Each run_NAME needs the program NAME, and starts in an empty directory.
here=$(dirname "$(readlink -f "$0")")
# shellcheck source=c_tests/harness/cases.sh
source "$here/../harness/cases.sh"

# Lines of varied length, the same every time.
lines() {
    seq "$1" | sed -E 's/(.*)(.)(.)$/\3\2 \1\2\1 &/; /^7/s/.*/&&&&&&&&/'
}

run_python3() {
    PYTHONMALLOC=malloc python3 - <<'END'
import hashlib, json, os, re, threading, zlib

def work(seed):
    records = [{"id": n, "name": "x" * (n * seed % 300), "tags": list(range(n % 9))} for n in range(8000)]
    text = json.dumps(records)
    assert json.loads(zlib.decompress(zlib.compress(text.encode(), 1))) == records
    results[seed] = hashlib.sha256(re.sub("x+", lambda run: str(len(run[0])), text).encode()).hexdigest()

results = {}
threads = [threading.Thread(target=work, args=(seed,)) for seed in (3, 5, 7)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
if os.fork() == 0:
    work(11)
    os._exit(0)
print(sorted(results.items()), os.wait()[1], len(bytearray(50_000_000) + b"end"))
END
}

run_perl() {
    perl <<'END'
my (%table, $text);
push @{$table{$_ * 7919 % 20011}}, "v" x ($_ % 90) for 1 .. 100000;
delete $table{$_ * 3} for 1 .. 5000;
$text .= "$_=@{$table{$_}}\n" for sort keys %table;
$text =~ s/(v+)/length $1/ge;
print $text;
END
}

run_git() {
    export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1 GIT_{AUTHOR,COMMITTER}_DATE='1000000000 +0000' \
        GIT_{AUTHOR,COMMITTER}_NAME=test GIT_{AUTHOR,COMMITTER}_EMAIL=test@example.invalid
    unset GIT_DIR GIT_WORK_TREE GIT_INDEX_FILE
    git -c init.defaultBranch=main init -q .
    for version in 1 2 3 4; do
        lines 5000 | sed "/^$version/d" | split -l 500
        git add .
        git commit -qm "Version $version"
    done
    git -c pack.threads=4 gc -q --aggressive
    git fsck --no-progress
    git log -p
    git blame xab
}

run_gcc() {
    gcc -O2 -D_GNU_SOURCE -S -o - "$here/../harness/blocks.c"
}

run_gxx() {
    g++ -O1 -x c++ -o program - <<'END'
#include <cstdio>
#include <map>
#include <string>
int main() {
    std::map<std::string, std::string> table;
    for (int n = 0; n < 100000; n++) table[std::to_string(n * 7919 % 30011)].append(n % 50, 'x');
    for (auto &entry : table) std::printf("%s %zu\n", entry.first.c_str(), entry.second.size());
}
END
    ./program
}

run_sqlite3() {
    sqlite3 -batch -init /dev/null :memory: <<'END'
create table t as with recursive n(i) as (select 1 union all select i + 1 from n where i < 40000)
    select i, i * 7919 % 1009 as k, printf('%.*c', i % 200, 'x') as v from n;
create index by_key on t(k, v);
delete from t where i % 3 = 0;
vacuum;
select k, count(*), length(group_concat(v)) from t group by k order by k;
pragma integrity_check;
END
}

run_sort() {
    lines 30000 >input
    cat input{,,,,,,,,,} >tenfold
    sort --parallel=4 -S 64M tenfold | uniq -c
}

run_xz() {
    lines 30000 | xz -T3 -1 --block-size=100KiB | xz -d
}

run_awk() {
    lines 20000 | awk '{ seen[$1] = seen[$1] $2 } END { for (key in seen) print key, length(seen[key]) }' | sort
}

run_bash() {
    bash <<'END'
declare -A table
for ((n = 0; n < 10000; n++)); do table[$((n % 97))]+=$n; done
for key in {0..40}; do echo "$(echo "${table[$key]//1/one}")"; done
END
}

# Runs run_$1 in a fresh shell with the settings that follow, and prints all of its output.
output_of() {
    local name=$1 directory
    shift
    directory=$(mktemp -d -p "$TEST_SCRATCH")
    (cd "$directory" && env LC_ALL=C "$@" bash "$here/real.sh" --run "$name" 2>&1)
}

compare() {
    local name=${1%+*} setting=POLYMALLOC_CHECK=frees actual
    local expected=$TEST_SCRATCH/$name.expected
    [[ $1 != *+* ]] || setting=POLYMALLOC_CHECK=${1#*+}
    [[ $1 != *+labels ]] || setting=POLYMALLOC_LEAKS=nowhere
    need "${name/gxx/g++}"
    actual=$(mktemp -p "$TEST_SCRATCH")
    # Cases run side by side, so the shared file appears whole or not at all.
    if [[ ! -e $expected ]]; then
        output_of "$name" >"$actual" || { tail "$actual" && echo "$name fails even without the library" && return 1; }
        [[ -s $actual ]]
        mv "$actual" "$expected"
    fi
    output_of "$name" LD_PRELOAD="$TEST_LIBRARY" "$setting" >"$actual" || { tail "$actual" && return 1; }
    diff "$expected" "$actual" | head
}

if (($# == 0)); then
    functions_after run_ | sed 's/.*/&\n&+sampled\n&+full\n&+labels/'
elif [[ $1 == --run ]]; then
    [[ -z ${LD_PRELOAD:-} ]] || grep -q libpolymalloc "/proc/$$/maps"
    "run_$2"
else
    compare "$1"
fi
