#!/bin/sh
# Programs and libraries with an xmalloc of their own behave under the preload as they do without it.
# usage: names.sh LIBRARY DIRECTORY_OF_TEST_PROGRAMS    (absolute paths)
set -eu
library=$1
cd "$2"
LD_LIBRARY_PATH=$2
export LD_LIBRARY_PATH

unchanged() {
    claim=$1
    shift
    if ! expected=$(timeout 60 "$@" 2>&1) || ! actual=$(timeout 60 env LD_PRELOAD="$library" "$@" 2>&1) ||
        [ "$actual" != "$expected" ]; then
        printf 'FAILED: %s\nwithout the preload:\n%s\nwith it:\n%s\n' "$claim" "$expected" "${actual-}" | cut -c-200 >&2
        exit 1
    fi
    echo "ok: $claim"
}

# Runs the claim if the command given before it works here.
if_working() {
    if sh -c "$1" >/dev/null 2>&1; then
        shift
        unchanged "$@"
    else
        echo "skipped: $2"
        [ "${POLYMALLOC_NO_SKIP-}" != 1 ]
    fi
}

for name in now lazy noplt caller; do
    for first in every_name many_arguments tail_call through_pointer pointer_tail_call; do
        set -- "0:$first" 0:tail_call 0:every_name 0:many_arguments 0:through_pointer
        unchanged "lib$name by dlopen, $first first" ./host "open=lib$name.so" "$@"
        unchanged "lib$name by lazy dlopen, $first first" ./host "lazy=lib$name.so" "$@"
        unchanged "lib$name beside one loaded at start, $first first" ./host_linked "open=lib$name.so" "$@"
    done >/dev/null
    echo "ok: lib$name keeps its own, whichever call comes first"
done
unchanged "tail calls from three local libraries" ./host open=libnow.so open=liblazy.so open=libnoplt.so \
    0:tail_call 1:tail_call 2:tail_call 1:through_pointer 0:through_pointer 2:through_pointer 0:tail_call
unchanged "another library at a closed one's address" ./host open=libnoplt.so 0:every_name 0:tail_call 0:close \
    open=libnoplt_twin.so 1:tail_call 1:every_name 1:close open=libnow.so 2:every_name
unchanged "a definition from RTLD_GLOBAL" ./host global=liblazy.so open=libunlinked.so 1:tail_call 1:every_name
unchanged "a pending dlerror" ./host open=libnow.so 0:dlerror
unchanged "first calls from several threads" ./host open=libnow.so lazy=liblazy.so open=libnoplt.so \
    0:threads 1:threads 2:threads
unchanged "fork while threads call" ./host open=libnow.so 0:every_name 0:fork

for harness in neighbours neighbours_static; do
    unchanged "$harness: the harness gets ours, and its library its own" "./$harness"
done
./own_names_static
echo "ok: a program with its own xmalloc and reallocarray links the static library"
./opened "$library" libnow.so
echo "ok: a harness that opens the library gets ours"

printf 'msgid "heap"\nmsgstr "%s"\n' "$(printf '%020000d' 0)" >long.po
if_working 'gdb --version' gdb gdb -nx -batch -ex 'disassemble main' -ex 'info line main' ./host
if_working 'objdump --version' objdump objdump -dl ./host
if_working 'msgfmt --version' msgfmt sh -c 'msgfmt -o long.mo long.po && cksum long.mo'
if_working 'python3 -c "import readline"' "Python's readline" python3 -c '
import readline
readline.add_history("x" * 20000)
readline.replace_history_item(0, "y" * 30000)
print(len(readline.get_history_item(1)))
readline.clear_history()'
