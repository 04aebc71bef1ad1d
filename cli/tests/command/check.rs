use crate::stage::Stage;

const TWICE: &str = "#include <stdlib.h>
static char *make(void) { return malloc(37); }
static void drop(char *block) { free(block); }
int main(void) {
    char *block = make();
    drop(block);
    make();
    free(block);
}";

const READS: &str = "#include <stdlib.h>
int main(void) {
    for (int round = 0; round < 20000000; round++) {
        char *block = malloc(37);
        free(block);
        (void)*(volatile char *)block;
    }
}";

/// The first frames under a title, with the directories of their files left out.
fn frames(log: &str, title: &str, count: usize) -> Vec<String> {
    let lines = log.lines().skip_while(|line| !line.starts_with(&format!("  {title} in thread "))).skip(1);
    let short = |line: &str| {
        let (function, place) = line.trim().split_once(" at ").unwrap_or_else(|| panic!("no name in {log}"));
        format!("{function} {}", place.rsplit('/').next().unwrap())
    };
    lines.take(count).map(short).collect()
}

fn assert_names_the_double_free(log: &str) {
    assert!(
        log.starts_with("polymalloc: free(0x") && log.contains("double free (block of 37 bytes)\n"),
        "{log}"
    );
    assert_eq!(frames(log, "Found", 1), ["#0 main source.c:8"]);
    assert_eq!(frames(log, "Freed", 2), ["#0 drop source.c:3", "#1 main source.c:6"]);
    assert_eq!(frames(log, "Allocated", 2), ["#0 make source.c:2", "#1 main source.c:5"]);
}

#[test]
fn the_stacks_of_a_fault_have_function_file_and_line() {
    let stage = Stage::new();
    stage.compile("'twice +1'", "-g -w", TWICE);
    stage.compile("reads", "-g -w", READS);
    for strategy in ["bucket", "buddy", "slab", "pool"] {
        let ended = stage.shell(&format!("exec polymalloc run -s {strategy} --check -- './twice +1'"));
        assert_eq!((ended.code, &*ended.stdout), (None, ""), "it ends by a signal");
        assert_names_the_double_free(&ended.stderr);

        let log = stage.shell(&format!("polymalloc run -s {strategy} --check=sampled -- ./reads")).stderr;
        assert!(log.contains("read after free"), "{log}");
        for (title, line) in [("Found", 6), ("Freed", 5), ("Allocated", 4)] {
            assert_eq!(frames(&log, title, 1), [format!("#0 main source.c:{line}")]);
        }
    }
}

#[test]
fn a_child_with_no_input_that_ignores_its_children_gets_names_too() {
    let stage = Stage::new();
    stage.compile("twice", "-g -w", TWICE);
    let log = stage.shell("polymalloc run --check -- env --ignore-signal=CHLD ./twice <&- >&-").stderr;
    assert_names_the_double_free(&log);
}

#[test]
fn a_log_from_the_plain_preload_gets_its_names_afterwards() {
    let stage = Stage::new();
    stage.compile("twice", "-g -w", TWICE);
    for symbolizer in ["", "/no/such/command", "/bin/false"] {
        let settings = format!("POLYMALLOC_CHECK=full POLYMALLOC_SYMBOLIZER={symbolizer}");
        stage.shell(&format!("{settings} LD_PRELOAD=$PWD/libpolymalloc.so ./twice 2>log"));
        assert!(stage.output("cat log").contains(&format!("#0 {}+0x", stage.path("twice").display())));
        assert_names_the_double_free(&stage.output("polymalloc symbolize log"));
    }
    let without_the_program = stage.output("rm twice; polymalloc symbolize <log | grep twice");
    assert_eq!(without_the_program, stage.output("grep twice log"));
}

#[test]
fn a_wrong_call_names_its_cause() {
    let stage = Stage::new();
    stage.assert_fails("polymalloc run --check=some true", 2, "sampled");
    stage.assert_fails("polymalloc symbolize no-log", 2, "cannot read no-log");
}
