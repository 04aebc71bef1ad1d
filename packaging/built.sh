# The build that is to be installed or packed. One for another processor comes with the emulator that runs it.
# shellcheck shell=sh disable=SC2034

release=${BUILD_DIRECTORY:-target/release}
if [ ! -x "$release/polymalloc" ] || [ ! -f "$release/libpolymalloc.a" ]; then
  echo "$0: nothing is built: run make first" >&2
  exit 2
fi

polymalloc() { ${BUILD_RUNNER:-} "$release/polymalloc" "$@"; }

version=$(polymalloc --version)
version=${version#* }
