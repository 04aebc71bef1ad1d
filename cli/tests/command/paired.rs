//! `polymalloc compare --paired`.

use std::fs;

use serde_json::{Value, json};

use crate::compare::{column, compare};
use crate::stage::Stage;

/// The two sides of a pair of `system` and `pool` meet at a FIFO, which neither can open alone.
/// The untimed first run has no partner, and passes.
const MEET: &str = r#"
    test -p fifo || exec mkfifo fifo
    if test "$POLYMALLOC_STRATEGY"; then timeout 60 sh -c ': >fifo'; else timeout 60 sh -c ': <fifo'; fi || exit
"#;

fn stage_with(script: &str) -> Stage {
    let stage = Stage::new();
    fs::write(stage.path("script"), script).unwrap();
    stage
}

fn samples(results: &Value, row: usize, field: &str) -> Vec<f64> {
    serde_json::from_value(results["allocators"][row][field]["samples"].clone()).unwrap()
}

#[test]
fn both_sides_run_at_once_and_every_run_is_on_the_same_allowed_core() {
    let stage = stage_with(&format!("grep Cpus_allowed_list /proc/$$/status | cut -f2 >>cores\n{MEET}"));
    let (ended, _) = compare(&stage, "--paired -n 2 -s pool sh script");
    assert_eq!(ended.code, Some(0), "{}", ended.stdout);
    let allowed = stage.output("grep Cpus_allowed_list /proc/$$/status | cut -f2");
    let mut cores = allowed.trim().split([',', '-']);
    let (first, last) = (cores.clone().next().unwrap(), cores.next_back().unwrap());
    assert_eq!(stage.output("cat cores"), format!("{last}\n").repeat(5));

    stage.output(&format!(
        "rm cores fifo; taskset -c {first} polymalloc compare --paired -n 1 -s pool sh script"
    ));
    assert_eq!(stage.output("cat cores"), format!("{first}\n").repeat(3));
}

#[test]
fn the_side_that_starts_first_alternates() {
    // A run's parent is its launcher, and the kernel lists children in the order of their birth.
    let script = format!(
        r#"{MEET}
        read -r _ _ _ command _ </proc/$PPID/stat
        read -r eldest _ </proc/$command/task/$command/children
        test $eldest = $PPID && echo ${{POLYMALLOC_STRATEGY:-system}} >>log
        {}"#,
        MEET.replace("fifo", "exit")
    );
    let stage = stage_with(&script);
    stage.output("mkfifo exit; polymalloc compare --paired -n 4 -s pool sh script");
    assert_eq!(stage.output("xargs <log"), "system pool system pool\n");
}

#[test]
fn the_figure_is_the_median_ratio_of_processor_time_within_each_pair() {
    let (ended, results) = compare(&Stage::new(), "--paired=slab -s slab,pool --skip-system -n 3 true");
    assert_eq!(
        (column(&results, "name"), &results["paired_with"]),
        (json!(["slab", "pool"]), &json!("slab"))
    );
    let seconds = |row, pair: usize| {
        samples(&results, row, "user_seconds")[pair] + samples(&results, row, "system_seconds")[pair]
    };
    let mut ratios = samples(&results, 1, "paired_ratio");
    for (pair, ratio) in ratios.iter().enumerate() {
        assert!((ratio - seconds(1, pair) / seconds(0, pair)).abs() < 1e-9, "{results}");
    }
    assert_eq!((ratios.len(), samples(&results, 0, "paired_ratio")), (3, vec![1.0; 3]));
    ratios.sort_by(f64::total_cmp);
    for text in [&format!("{:.3}×", ratios[1]), "processor time", "Paired with slab"] {
        assert!(ended.stdout.contains(text), "{}", ended.stdout);
    }
}

#[test]
fn each_pair_is_prepared_once_and_both_sides_read_the_whole_input() {
    let stage = Stage::new();
    stage.output(
        "echo in >input; polymalloc compare --paired -n 2 -s pool -p 'echo ready >>log' 'cat >>log' <input",
    );
    assert_eq!(stage.output("xargs <log"), "ready in ready in in ready in in\n");
}

#[test]
fn a_side_that_fails_or_prints_something_else_is_flagged_and_its_partner_is_waited_for() {
    let cases = "buddy) kill -TERM $$;; slab) echo other;; \"\") sleep 0.1; echo >>ended;;";
    let stage = Stage::new();
    let (ended, results) =
        compare(&stage, &format!("--paired -n 2 -s buddy,slab 'case $POLYMALLOC_STRATEGY in {cases} esac'"));
    assert_eq!(ended.code, Some(1));
    assert_eq!(column(&results, "failure"), json!([null, "signal: 15 (SIGTERM)", null]));
    assert_eq!(column(&results, "output_differs"), json!([false, false, true]));
    assert_eq!(results["fastest"], json!(["system"]));
    // The untimed run, one beside `buddy`, two beside `slab`, and the second look at the output.
    assert_eq!(stage.output("wc -l <ended"), "5\n");
}

#[test]
fn a_baseline_that_fails_leaves_no_ratios() {
    let (ended, results) =
        compare(&Stage::new(), "--paired=pool -n 2 -s slab,pool 'test x$POLYMALLOC_STRATEGY != xpool'");
    assert!(ended.code == Some(1) && ended.stdout.contains("pool failed"), "{}", ended.stdout);
    assert_eq!(
        (column(&results, "paired_ratio"), &results["fastest"]),
        (json!([null, null, null]), &json!([]))
    );
    assert_eq!(samples(&results, 1, "seconds").len(), 2);
}

#[test]
fn output_that_changes_by_itself_blames_no_allocator_even_when_the_system_is_skipped() {
    let (ended, results) = compare(&Stage::new(), "--paired=pool --skip-system -n 1 'echo $$'");
    assert_eq!((ended.code, &results["output_checked"]), (Some(0), &json!(false)));
}
