#!/usr/bin/env bash
# Runtimes that handle SIGSEGV themselves still get their own faults under POLYMALLOC_CHECK=sampled, and we get ours.
# Each program has blocks guarded, recovers from 100 faults of its own, and then reads after free in a loop.
here=$(dirname "$(readlink -f "$0")")
# shellcheck source=c_tests/harness/cases.sh
source "$here/../harness/cases.sh"

write_c() {
    cat >loop.h <<'END'
#include <stdlib.h>
static void loop(int rounds, int reads) {
    while (rounds--) {
        char *volatile block = malloc(40);
        free(block);
        if (reads) (void)((volatile char *)block)[20];
    }
}
END
}

checked() {
    LD_PRELOAD=$TEST_LIBRARY POLYMALLOC_CHECK=sampled "$@"
}

# A null check is a load that faults, in the interpreter and in compiled code.
case_java() {
    need java
    cat >Faults.java <<'END'
public class Faults {
    static int[] nothing;

    static void loop(sun.misc.Unsafe heap, int rounds, boolean reads) {
        while (rounds-- > 0) {
            long block = heap.allocateMemory(40);
            heap.freeMemory(block);
            if (reads) heap.getByteVolatile(null, block + 20);
        }
    }

    public static void main(String[] arguments) throws Exception {
        var field = sun.misc.Unsafe.class.getDeclaredField("theUnsafe");
        field.setAccessible(true);
        var heap = (sun.misc.Unsafe) field.get(null);
        loop(heap, 100_000, false);
        int faults = 0;
        for (int round = 0; round < 100; round++) {
            try {
                faults -= nothing.length;
            } catch (NullPointerException expected) {
                faults++;
            }
        }
        System.out.println("recovered " + faults);
        loop(heap, 20_000_000, true);
    }
}
END
    checked java -Xmx128m -XX:TieredStopAtLevel=1 -XX:-UsePerfData Faults.java
}

# WebAssembly's bounds check is a load that faults. An addon's constructor runs before Node refuses it.
case_node() {
    need node gcc
    write_c
    for reads in 0 1; do
        echo "__attribute__((constructor)) static void start(void) { loop($reads ? 20000000 : 100000, $reads); }" |
            gcc -shared -fPIC -include loop.h -x c - -o "loop$reads.node"
    done
    checked node - <<'END'
const open = (name) => { try { process.dlopen({ exports: {} }, name); } catch {} };
// (module (memory 1) (func (export "f") (result i32) (i32.load (i32.const 131072))))
const code = "0061736d01000000 0105016000017f 03020100 0503010001 07050101660000 0a0b010900418080082802000b";
const { f } = new WebAssembly.Instance(new WebAssembly.Module(Buffer.from(code.replace(/ /g, ""), "hex"))).exports;
open("./loop0.node");
let faults = 0;
for (let round = 0; round < 100; round++) {
    try { f(); } catch (error) { faults += error instanceof WebAssembly.RuntimeError; }
}
require("fs").writeSync(1, `recovered ${faults}\n`);
open("./loop1.node");
END
}

case_go() {
    need go gcc
    write_c
    cat >faults.go <<'END'
package main

// #include "loop.h"
import "C"

var nothing *int
var faults int

func fault() {
	defer func() {
		if recover() != nil {
			faults++
		}
	}()
	faults -= *nothing
}

func main() {
	C.loop(100000, 0)
	for round := 0; round < 100; round++ {
		fault()
	}
	println("recovered", faults)
	C.loop(20000000, 1)
}
END
    GOCACHE=$TEST_SCRATCH/go GOPATH=$PWD/path GOFLAGS='' CGO_ENABLED=1 go build faults.go
    checked ./faults
}

if (($# == 0)); then
    functions_after case_
    exit
fi
need_library
cd "$(mktemp -d -p "$TEST_SCRATCH")"
status=0
("case_$1") >output 2>&1 || status=$?
((status != 77)) || skip "$(cat output)"
if ! grep -qx 'recovered 100' output || ! grep -q '^polymalloc: access(.*): read after free (block of 40 bytes)$' output; then
    head -40 output
    exit 1
fi
