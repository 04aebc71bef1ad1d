//! `leaks` and `holders` on a running process.

use serde_json::{Value, json};

use crate::stage::Stage;
use crate::subject::{STRATEGIES, assert_has, line_in, report, script};

const SOURCE: &str = include_str!("holdings.cc");

pub fn stage(flags: &str) -> Stage {
    let stage = Stage::new();
    stage.compile_cxx("holdings", &format!("-O2 {flags}"), SOURCE);
    stage
}

/// For `holdings 200`, whose structures have three orders and three notes each.
#[track_caller]
pub fn assert_finds_the_planted(leaks: &Value) {
    let figure = |value: &Value| value.as_u64().unwrap();
    assert!((1140..=1200).contains(&figure(&leaks["lost_blocks"])), "{leaks:#}");
    assert!(figure(&leaks["held_blocks"]) > 12_000 && figure(&leaks["held_bytes"]) > 2 << 20, "{leaks:#}");
    let [orders, notes] = &leaks["groups"].as_array().unwrap()[..] else { panic!("{leaks:#}") };
    assert_eq!(
        (&orders["type"], &notes["size"], &notes["first_blocks"]),
        (&json!("app::Order"), &json!(1024), &json!(0))
    );
    assert!((190..=200).contains(&figure(&orders["first_blocks"])), "{leaks:#}");
    assert_eq!(
        figure(&orders["first_bytes"]) + figure(&orders["hanging_bytes"]),
        figure(&leaks["lost_bytes"])
    );
}

#[track_caller]
pub fn assert_names_the_holders(holders: &Value) {
    let retained = |kind: &str, name: &str| {
        let is_it = |it: &&Value| it["kind"] == kind && it["name"].as_str().unwrap().contains(name);
        let found = holders["holders"].as_array().unwrap().iter().find(is_it);
        found.unwrap_or_else(|| panic!("no {kind} {name}: {holders:#}"))["retained_bytes"].as_u64().unwrap()
            >> 10
    };
    assert!(retained("variable", "session_table") >= 1000, "{holders:#}");
    assert_eq!(retained("shared", "`by_name`"), 512, "{holders:#}");
    for (kind, name, kib) in
        [("mapping", "0x", 384), ("stack", "", 256), ("variable", "scratch in thread", 192)]
    {
        assert!((kib..2 * kib).contains(&retained(kind, name)), "{kind}: {holders:#}");
    }
    let types = holders["holders"][0]["types"].as_array().unwrap();
    assert!(
        types.iter().any(|it| it["type"] == "Session" && it["blocks"].as_u64() > Some(3800)),
        "{holders:#}"
    );
}

#[test]
fn a_planted_leak_is_found_and_the_rest_is_put_down_to_its_holders_under_each_strategy() {
    let stage = stage("");
    for strategy in STRATEGIES {
        stage.output(&script(&format!(
            "start polymalloc run -s {strategy} -- ./holdings 200
             polymalloc leaks $pid --json >leaks && exit 1
             test $? = 1
             polymalloc holders $pid --json >holders 2>/dev/null"
        )));
        assert_finds_the_planted(&report(&stage, "leaks"));
        assert_names_the_holders(&report(&stage, "holders"));
    }
}

#[test]
fn the_text_is_safe_on_a_terminal_and_says_what_to_run_next() {
    let text = stage("").output(&script(
        "start polymalloc run -- ./holdings 200
         { polymalloc leaks $pid || polymalloc holders $pid; polymalloc top $pid; } 2>/dev/null | sed s/$pid/PID/g",
    ));
    assert!(!text.contains('\x1b'), "{text}");
    assert_has(
        &text,
        &["`app::Order`", r#""note \"\x1b[2J</script>\x00"#, "indirectly lost", "polymalloc profile PID"],
    );
    assert_has(
        &text,
        &[
            "`session_table` retains 1.",
            " `Session`",
            r"(worker\u{1b}<b>) retains",
            "together retain 512.0 KiB",
        ],
    );
    assert_has(&text, &["`polymalloc leaks PID`", "`polymalloc holders PID`"]);
}

#[test]
fn types_are_named_in_a_stripped_program_and_without_rtti() {
    for flags in ["-s", "-fno-rtti -no-pie"] {
        let stage = stage(flags);
        stage.output(&script(
            "start polymalloc run -- ./holdings 200; ! polymalloc leaks $pid --stop --json >leaks",
        ));
        assert_finds_the_planted(&report(&stage, "leaks"));
    }
}

#[test]
fn a_sleeping_process_gets_an_exact_answer_and_gains_no_memory() {
    let stage = stage("");
    stage.output(&script(
        r#"start polymalloc run -- ./holdings 0
           asleep() { ! grep -q '^State:.[^S]' /proc/$pid/task/*/status; }
           await asleep
           size() { grep -E 'RssAnon|VmPTE' /proc/$pid/status; }
           before=$(size)
           polymalloc leaks $pid --stop --json >stopped
           polymalloc leaks $pid --json >plain
           await asleep
           test "$before" = "$(size)"
           kill -STOP $pid; await stopped $pid
           polymalloc leaks $pid >/dev/null
           await stopped $pid"#,
    ));
    assert_eq!(
        (&report(&stage, "stopped")["is_exact"], &report(&stage, "plain")["lost_bytes"]),
        (&json!(true), &json!(0))
    );
}

#[test]
fn a_process_that_moves_its_pointers_is_not_accused_and_its_leak_is_still_found() {
    let stage = stage("");
    let scans = "for flag in '' '' '' --stop --stop --stop; do polymalloc leaks $pid $flag 2>/dev/null; done; kill -0 $pid";
    stage.output(&script(&format!("start polymalloc run -- nice -19 ./holdings 0 moving; {scans}")));
    stage.output(&script(
        "start polymalloc run -- nice -19 ./holdings 200 moving; ! polymalloc leaks $pid --json >leaks 2>/dev/null",
    ));
    assert_finds_the_planted(&report(&stage, "leaks"));
}

/// One scan in some tens meets a buffer in the instant that it moves. An unmended graph loses `pushed` in each.
#[test]
fn a_structure_that_grows_during_the_scan_has_its_holder_in_one_of_five_scans_at_least() {
    let stage = Stage::new();
    stage.compile_cxx("growing", "-O2", include_str!("growing.cc"));
    let scan = |_| {
        stage.output(&script(
            "rm -f pid; start polymalloc run -- ./growing; polymalloc holders $pid --json >holders 2>/dev/null",
        ));
        report(&stage, "holders")
    };
    let is_whole = |answer: serde_json::Value| {
        assert_has(&answer["notes"].to_string(), &["--stop"]);
        ["pushed", "behind_a_header", "hashed", "sorted", "moved", "in_front"].iter().all(|name| {
            // What an old buffer left in the spare room of a new one makes some blocks shared. A rehash leaves a few
            // hundred of the 20,000 to whoever gets the old table's address.
            let holders = answer["holders"].as_array().unwrap().iter();
            let named = holders.filter(|it| it["name"].as_str().unwrap().contains(name));
            named.filter_map(|it| it["retained_blocks"].as_u64()).sum::<u64>() >= 19_000
        })
    };
    assert!((0..5).map(scan).any(is_whole), "{:#}", report(&stage, "holders"));
}

#[test]
fn a_command_that_is_killed_or_suspended_leaves_the_process_running() {
    stage("").output(&script(
        "start polymalloc run -- ./holdings 200 '' 16
         is_held() { grep -q '^State:.t' /proc/$pid/task/*/status 2>/dev/null; }
         is_free() { ! is_held; }
         for signal in KILL TSTP; do
             polymalloc leaks $pid --stop >/dev/null 2>&1 &
             await is_held
             sleep 0.1
             kill -$signal $!
             await is_free
             kill -9 $! 2>/dev/null || :
             wait $! 2>/dev/null || :
         done
         sleep 0.2; grep -q '^State:.S' /proc/$pid/status",
    ));
}

#[test]
fn a_lost_block_has_its_call_site_if_it_was_sampled_or_fenced() {
    let stage = stage("");
    let sampled = stage.output(&script(
        "touch dripping; start polymalloc run -- ./holdings 0
         is_named() { polymalloc profile $pid --for 500ms >/dev/null; ! polymalloc leaks $pid --stop >text 2>/dev/null && grep -q 'allocated by lose' text; }
         await is_named; rm dripping; cat text",
    ));
    assert_has(&sampled, &["holdings.cc:", " sample"]);
    let fenced = stage.output(&script(
        "start polymalloc run --check -- ./holdings 200; ! polymalloc leaks $pid 2>/dev/null",
    ));
    assert_has(&fenced, &["in 1,200 blocks is lost", &line_in("holdings", SOURCE, "loses")]);
}

#[test]
fn a_snapshot_carries_both_answers() {
    let stage = stage("");
    stage.output(&script(
        "start polymalloc run -- ./holdings 200
         polymalloc snapshot $pid --scan -o both.json 2>/dev/null; polymalloc snapshot $pid -o plain.json
         polymalloc map both.json -o both.html; polymalloc diff plain.json both.json >/dev/null",
    ));
    assert_finds_the_planted(&report(&stage, "both.json")["leaks"]);
    assert_names_the_holders(&report(&stage, "both.json")["holders"]);
    assert!(report(&stage, "plain.json").get("leaks").is_none());
}

#[test]
fn a_wrong_target_is_refused_with_its_cause() {
    let stage = Stage::new();
    for command in ["leaks", "holders"] {
        stage.assert_fails(&format!("polymalloc {command} $$"), 2, "not on polymalloc");
        stage.assert_fails(&format!("polymalloc {command} 4194399"), 2, "no such process");
        stage.assert_fails(&format!("polymalloc {command} 99999999999"), 2, "is no process id");
        stage.assert_fails(
            &format!("polymalloc {command} redis"),
            2,
            "redis: neither a process id nor a core dump",
        );
    }
}
