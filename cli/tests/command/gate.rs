//! `run --leaks`.

use std::fs;

use crate::stage::Stage;
use crate::subject::{STRATEGIES, assert_has, line_in, report, under_gvisor};

const SOURCE: &str = include_str!("exits.cc");

fn stage(flags: &str) -> Stage {
    let stage = Stage::new();
    stage.compile_cxx("exits", flags, SOURCE);
    stage
}

/// The blocks that the processes are said to have leaked.
fn leaked(stderr: &str) -> u64 {
    let blocks = |line: &str| line.split_once(" has leaked ")?.1.split(' ').nth(3)?.parse::<u64>().ok();
    stderr.lines().filter_map(blocks).sum()
}

fn check_every_case(level: &str, modes: [&str; 2]) {
    let stage = stage(level);
    for (line, flags) in stage.output("./exits").lines().zip(modes.into_iter().cycle()) {
        let [name, blocks, bytes] = line.split(' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
        let ended = stage.shell(&format!("polymalloc run --leaks {flags} -- ./exits {name}"));
        let (code, blocks) = (if blocks == "0" { 0 } else { 23 }, blocks.parse().unwrap());
        assert_eq!(
            (ended.code, leaked(&ended.stderr)),
            (Some(code), blocks),
            "{name} {flags}: {}",
            ended.stderr
        );
        if blocks > 0 && bytes.len() < 4 {
            assert_has(&ended.stderr, &[&format!("has leaked {bytes} B in")]);
        }
    }
}

#[test]
fn exactly_the_lost_blocks_of_unoptimised_programs_are_reported() {
    check_every_case("-O0", ["-s bucket", "-s buddy"]);
}

#[test]
fn exactly_the_lost_blocks_of_optimised_programs_are_reported() {
    check_every_case("-O2", ["-s slab", "-s pool"]);
}

#[test]
fn a_leak_comes_with_its_function_file_and_line_and_a_failure_keeps_its_status() {
    let (stage, place) = (stage("-O2"), line_in("exits", SOURCE, "loses"));
    for flags in STRATEGIES
        .map(|it| format!("-s {it}"))
        .into_iter()
        .chain(["--check".into(), "--every 1s --report r".into()])
    {
        let ended = stage.shell(&format!("polymalloc run --leaks {flags} -- ./exits forty-bytes 7"));
        assert_eq!(ended.code, Some(7), "{flags}");
        let first = ended.stderr.lines().find(|line| line.contains("#0 ")).unwrap_or_default();
        assert!(first.contains("lose_forty") && first.ends_with(&place), "{flags}: {}", ended.stderr);
    }
    assert_eq!(report(&stage, "r")["command"][1], "forty-bytes");
    stage.assert_fails("polymalloc run --leaks -- ./exits object", 23, "16 B in 1 `Shape`");
    stage.assert_fails("polymalloc run --leaks -- ./exits ring", 23, "directly lost, with 8 B in 1 block");
}

#[test]
fn a_descendant_is_checked_and_keeps_its_own_status() {
    let ended = stage("-O2").shell(
        "echo in | polymalloc run --leaks -- sh -c './exits list && ./exits one-byte && read a && echo $a'",
    );
    assert_eq!(
        (ended.code, &*ended.stdout, leaked(&ended.stderr)),
        (Some(23), "in\n", 11),
        "{}",
        ended.stderr
    );
}

#[test]
fn under_gvisor_a_leak_is_found_and_the_command_ends() {
    let inside = "timeout -s KILL 20 polymalloc run --leaks -- ./exits forty-bytes; echo status $?";
    if let Some(text) = under_gvisor(&stage("-O2"), inside) {
        assert_has(&text, &["has leaked 40 B in 1 block", "status 23"]);
    }
}

#[test]
fn a_suppression_excuses_a_stack_by_function_file_or_object_and_all_that_hangs_from_it() {
    let stage = stage("-O0");
    for (pattern, case, code) in [
        ("outermost", "deep", 0),
        ("^lose_*ty()$", "forty-bytes", 0),
        ("exits.cc", "list", 0),
        ("/exits$", "object", 0),
        ("outermost", "forty-bytes", 23),
        ("^forty", "forty-bytes", 23),
    ] {
        fs::write(stage.path("known"), format!("\u{feff}# Known\r\n\r\n  leak:{pattern} \r\n")).unwrap();
        let said = if code == 0 { format!("suppressed by leak:{pattern}") } else { "has leaked".into() };
        stage.assert_fails(
            &format!("polymalloc run --leaks --suppress /dev/null --suppress known -- ./exits {case}"),
            code,
            &said,
        );
    }
}

#[test]
fn a_wrong_call_is_refused_before_the_program_runs_and_an_unchecked_program_is_named() {
    let stage = Stage::new();
    stage.assert_fails("polymalloc run --leaks --suppress none -- touch ran", 2, "none: No such file");
    stage.assert_fails(
        "echo fun:f >bad; polymalloc run --leaks --suppress bad -- touch ran",
        2,
        "bad: line 1: expected",
    );
    stage.assert_fails("polymalloc run --suppress bad -- touch ran", 2, "--leaks");
    stage.assert_fails("polymalloc run --leaks --check=sampled -- touch ran", 2, "cannot be combined");
    assert!(!stage.path("ran").exists());
    stage.assert_fails("polymalloc run --leaks -- ./missing", 127, "cannot run");
    stage.compile("abrupt", "", "#include <unistd.h>\nint main(void) { _exit(0); }");
    stage.assert_fails("polymalloc run --leaks -- ./abrupt", 0, "nothing was checked for leaks");
}
