# shellcheck shell=bash
# What the tests of installing share. Each function `case_NAME` is a case, and runs in an empty directory.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/../.." && pwd)
sources=$checkout/tests/install
# shellcheck disable=SC2034
version=$(sed -n 's/^version = "\(.*\)"/\1/p' "$checkout/Cargo.toml")
unset CARGO_TARGET_DIR PREFIX DESTDIR MAKEFLAGS
work=$(realpath "$(mktemp -d)")
trap 'rm -rf "$work"' EXIT
export XDG_CACHE_HOME=$work/cache

fail() {
  echo "$*" >&2
  exit 1
}

readonly SKIPPED=77
skip() {
  echo "$1"
  [[ ${POLYMALLOC_NO_SKIP:-} == 1 ]] && exit 1
  exit "$SKIPPED"
}

need() { command -v "$1" >/dev/null || skip "no $1"; }

expect() { # OUTPUT COMMAND...
  local output
  output=$("${@:2}")
  [[ $output == "$1" ]] || fail "${*:2}: expected '$1', got '$output'"
}

# Only polymalloc heeds the limit.
serves_allocations() { # COMMAND_THAT_RUNS_INDIRECT...
  expect granted "$@"
  expect refused env POLYMALLOC_LIMIT=16M "$@"
}

# A Rust program on `Polymalloc`, with the library's crate taken from where the arguments of its dependency say.
write_dependent() { # SOURCE
  cp "$sources/dependent.rs" .
  cat >Cargo.toml <<MANIFEST
package = { name = "dependent", edition = "2024" }
bin = [{ name = "dependent", path = "dependent.rs" }]
dependencies.polymalloc = { $1 }
workspace = {}
MANIFEST
}

dependent_works() { # PROGRAM
  expect '488890 true' "$1"
  expect '488890 false' env POLYMALLOC_LIMIT=64M "$1"
}

run_cases() { # [NAME...]
  local cases=("$@") failed=0 name status
  [[ $# -gt 0 ]] || mapfile -t cases < <(compgen -A function case_ | sed 's/^case_//')
  for name in "${cases[@]}"; do
    mkdir "$work/$name"
    # Inside a condition, a shell would ignore the failures of the case's commands.
    set +e
    (set -e; cd "$work/$name"; "case_$name") >"$work/log" 2>&1 </dev/null
    status=$?
    set -e
    case $status in
      0) echo "install: $name: ok" ;;
      "$SKIPPED") echo "install: $name: skipped ($(tail -n 1 "$work/log"))" ;;
      *) echo "install: $name: FAILED" && tail -n 30 "$work/log" && failed=1 ;;
    esac
  done
  [[ $failed == 0 ]]
}
