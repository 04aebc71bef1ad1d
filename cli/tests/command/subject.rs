//! Runs `subject.c` for a test to look at.

use std::fs;

use serde_json::Value;

use crate::stage::Stage;

pub const STRATEGIES: [&str; 4] = ["bucket", "buddy", "slab", "pool"];
pub const SOURCE: &str = include_str!("subject.c");
pub const MIB: u64 = 1 << 20;

/// Defines `await TEST…`; `start CMD…`, which sets `$pid` once the subject is ready and ends it with the script; and
/// `sampled FUNCTION FILE`, which takes a snapshot and asks whether that function is among its call sites.
const FUNCTIONS: &str = r#"set -e
    await() { for _ in $(seq 3000); do "$@" && return; sleep 0.01; done; echo "never: $*" >&2; exit 1; }
    stopped() { grep -q '^State:.T' /proc/$1/status && ! grep -q '^State:.[^T]' /proc/$1/task/*/status; }
    sampled() { polymalloc snapshot $pid -o $2; grep -q $1 $2; }
    start() {
        rm -f pid
        "$@" >/dev/null 2>&1 &
        job=$!
        await test -s pid
        pid=$(cat pid)
        trap 'kill -9 $pid 2>/dev/null || :' EXIT
    }
"#;

pub fn stage() -> Stage {
    let stage = Stage::new();
    stage.compile("subject", "-O2 -g -pthread -Wall -Wextra -Werror", SOURCE);
    stage
}

pub fn script(lines: &str) -> String {
    format!("{FUNCTIONS}{lines}")
}

/// The place of the line of the subject that ends with this comment.
pub fn line_that(comment: &str) -> String {
    let index = SOURCE.lines().position(|line| line.ends_with(&format!("/* {comment} */"))).unwrap();
    format!("source.c:{}", index + 1)
}

/// The same in a C++ source that was compiled under this name.
pub fn line_in(name: &str, source: &str, comment: &str) -> String {
    format!(
        "{name}.cc:{}",
        source.lines().position(|line| line.ends_with(&format!("// {comment}"))).unwrap() + 1
    )
}

pub fn report(stage: &Stage, name: &str) -> Value {
    serde_json::from_slice(&fs::read(stage.path(name)).unwrap()).unwrap()
}

/// The row after the heading of the table that has this word in its heading.
pub fn first_row<'a>(text: &'a str, heading: &str) -> &'a str {
    text.lines()
        .skip_while(|line| !line.contains(heading))
        .nth(1)
        .unwrap_or_else(|| panic!("{heading}: {text}"))
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

/// Whether the machine can run a test that `probe` stands for.
pub fn can(stage: &Stage, probe: &str) -> bool {
    let can = stage.shell(probe).code == Some(0);
    assert!(can || std::env::var("POLYMALLOC_NO_SKIP").as_deref() != Ok("1"), "cannot: {probe}");
    if !can {
        eprintln!("skipped: cannot: {probe}");
    }
    can
}

/// What a script prints under gVisor, if a sandbox can start here.
pub fn under_gvisor(stage: &Stage, script: &str) -> Option<String> {
    let sandboxed = |command| {
        format!("runsc --root=$PWD/runsc --ignore-cgroups --network=none do --cwd=$PWD {command} >out 2>&1")
    };
    can(stage, &sandboxed("true")).then(|| {
        std::fs::write(stage.path("inside"), script).unwrap();
        stage.shell(&sandboxed("sh -c 'sh inside 2>&1 | cat'"));
        std::fs::read_to_string(stage.path("out")).unwrap()
    })
}
