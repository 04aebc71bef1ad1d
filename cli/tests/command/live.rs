//! `top`, `snapshot`, `profile` and `diff`, on processes that were started with no setting.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::subject::{
    MIB, STRATEGIES, assert_has, can, first_row, line_that, report, script, stage, under_gvisor,
};

#[test]
fn a_leak_is_followed_from_top_to_its_line() {
    let stage = stage();
    for strategy in STRATEGIES {
        stage.output(&script(&format!(
            "start polymalloc run -s {strategy} ./subject hoard ready leak
             polymalloc top $pid >top
             polymalloc snapshot $pid -o old.json
             polymalloc profile $pid --for 500ms >profile
             polymalloc snapshot $pid -o new.json
             polymalloc diff old.json new.json >diff"
        )));
        let [top, profile, diff] =
            ["top", "profile", "diff"].map(|name| fs::read_to_string(stage.path(name)).unwrap());
        assert_has(&top, &[strategy, "Live blocks keep growing"]);
        assert_has(first_row(&top, "holds most"), &["1024 B", "40,00"]);
        assert_has(first_row(&top, "grows most"), &["4096 B"]);
        assert_has(first_row(&diff, "now in use"), &["4096 B"]);
        for text in [&profile, &diff] {
            assert_has(first_row(text, "function"), &["forget_session", &line_that("leaks")]);
            assert!(text.contains("from leak at") && !text.contains("hoard at"), "{text}");
        }
    }
}

#[test]
fn top_tells_fragmentation_from_memory_outside_the_heap_and_from_health() {
    let stage = stage();
    for (steps, verdict) in
        [("fragment", "Fragmentation: "), ("outside", "is outside the heap"), ("hoard", "Nothing stands out")]
    {
        let top = stage.output(&script(&format!(
            "start polymalloc run ./subject {steps} ready serve; polymalloc top --once $pid"
        )));
        assert_has(&top, &[verdict]);
    }
}

/// gVisor has no `pagemap`, and a vDSO that is linked at the top of memory. Debian 12's refuses writes to `mem`.
#[test]
fn under_gvisor_top_and_snapshot_work_and_profile_does_not_blame_the_program() {
    let inside = "start polymalloc run ./subject hoard ready serve
        polymalloc top --once $pid
        polymalloc profile $pid --for 10ms || :
        polymalloc snapshot $pid -o /tmp/r.json && cat /tmp/r.json";
    if let Some(text) = under_gvisor(&stage(), &script(inside)) {
        assert_has(first_row(&text, "holds most"), &["1024 B", "40,00"]);
        assert!(text.contains("refuses the write") || text.contains("kept no block"), "{text}");
        let report: serde_json::Value = serde_json::from_str(&text[text.find('{').expect(&text)..]).unwrap();
        let resident = report["last"]["resident"]["heap"].as_u64().expect(&text);
        assert!((39 * MIB..48 * MIB).contains(&resident), "{resident}");
    }
}

#[test]
fn top_names_memory_that_is_kept_for_reuse() {
    let call = "start env MALLOC_TRIM_THRESHOLD_=1000000000 polymalloc run ./subject hoard tidy ready idle";
    assert_has(
        &stage().output(&script(&format!("{call}; polymalloc top $pid"))),
        &["of freed memory for reuse"],
    );
}

#[test]
fn a_process_that_forks_while_it_is_sampled_has_children_that_work() {
    stage().output(&script(
        "start polymalloc run ./subject threads ready await_go fork_often
         polymalloc profile $pid --for 1m >/dev/null 2>&1 &
         await sampled stir r.json
         touch go
         wait $!
         wait $pid",
    ));
}

#[test]
fn a_stopped_process_is_read_whole_and_stays_stopped() {
    let stage = stage();
    for strategy in STRATEGIES {
        stage.output(&script(&format!(
            "start polymalloc run -s {strategy} ./subject hoard ready idle
             kill -STOP $pid
             await stopped $pid
             polymalloc snapshot $pid -o r.json
             polymalloc profile $pid --for 10ms >/dev/null
             polymalloc map r.json -o page.html
             stopped $pid"
        )));
        let last = &report(&stage, "r.json")["last"];
        for figure in [&last["totals"]["in_use"], &last["resident"]["heap"], &last["resident"]["anonymous"]] {
            assert!((39 * MIB..48 * MIB).contains(&figure.as_u64().unwrap()), "{strategy}: {figure}");
        }
    }
}

#[test]
fn a_heap_that_never_rests_gives_reports_that_open() {
    let stage = stage();
    for strategy in STRATEGIES {
        stage.output(&script(&format!(
            "start polymalloc run -s {strategy} ./subject threads ready idle
             polymalloc profile $pid --for 100ms >/dev/null
             for _ in $(seq 10); do polymalloc snapshot $pid -o r.json; polymalloc diff r.json r.json >/dev/null; done"
        )));
    }
}

#[test]
fn a_second_profile_leaves_out_what_the_first_saw_and_pprof_reads_it() {
    let stage = stage();
    let profile = stage.output(&script(
        "start polymalloc run --profile /dev/null ./subject hoard ready leak
         polymalloc profile $pid --for 300ms -o heap",
    ));
    assert!(profile.contains("forget_session") && !profile.contains("hoard at"), "{profile}");
    if can(&stage, "command -v google-pprof") {
        let listing = stage.shell("google-pprof --text ./subject heap").stdout;
        assert_has(first_row(&listing, "Total:"), &["forget_session"]);
    }
}

#[test]
fn sampling_stops_by_itself_when_the_command_is_killed() {
    let stage = stage();
    stage.output(&script(
        r#"start polymalloc run ./subject ready leak
           polymalloc profile $pid --for 5m >/dev/null &
           await sampled forget_session a.json
           kill -9 $!
           at_rest() {
               sampled forget_session a.json; sleep 0.3; sampled forget_session b.json
               polymalloc diff a.json b.json | grep -q 'No call site'
           }
           await at_rest"#,
    ));
    let in_use = |name| report(&stage, name)["last"]["totals"]["in_use"].as_u64();
    assert!(in_use("a.json") < in_use("b.json"), "the process should have run on");
}

#[test]
fn a_profile_that_is_cut_short_still_gives_its_answer() {
    let stage = stage();
    for signal in ["$!", "$pid"] {
        let ended = stage.shell(&script(&format!(
            "start polymalloc run ./subject ready leak
             polymalloc profile $pid --for 5m &
             await sampled forget_session r.json; sleep 1; kill {signal}; wait $!"
        )));
        assert_eq!(ended.code, Some(0), "{}", ended.stderr);
        assert_has(&ended.stdout, &[&line_that("leaks")]);
    }
}

#[test]
fn the_heap_is_found_however_the_library_got_there() {
    let stage = stage();
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/release/libpolymalloc.a");
    stage.output(&format!(
        "strip libpolymalloc.so -o stripped.so; cp subject doomed
         cc -O2 -g source.c {archive} -static -pthread -Wl,--eh-frame-hdr,--gc-sections -o static 2>/dev/null"
    ));
    for start in [
        "start env LD_PRELOAD=./stripped.so ./doomed ready leak; rm stripped.so doomed",
        "start ./static ready leak",
        "start polymalloc run ./subject ready leave_first_thread; sleep 0.1",
    ] {
        assert_has(
            &stage.output(&script(&format!("{start}; polymalloc profile $pid --for 300ms"))),
            &[&line_that("leaks")],
        );
    }
}

#[test]
fn a_process_in_other_namespaces_gets_the_names_of_its_own_files() {
    let stage = stage();
    let unshare = "unshare --map-root-user --mount --time --monotonic 100000 --fork";
    if can(&stage, &format!("mkdir inside; {unshare} mount -t tmpfs none inside")) {
        let inner = "mount -t tmpfs none inside; objcopy --only-keep-debug subject inside/debug
                     objcopy --strip-all --add-gnu-debuglink=inside/debug subject inside/app
                     exec polymalloc run inside/app ready leak";
        let profile = stage.output(&script(&format!(
            "start {unshare} sh -c '{inner}'; polymalloc profile $pid --for 300ms"
        )));
        assert_has(&profile, &[&line_that("leaks")]);
    }
}

#[test]
fn the_screen_shows_the_verdict_and_gives_the_terminal_back() {
    let stage = stage();
    if !can(&stage, "script -qec true /dev/null") {
        return;
    }
    let screen = stage.output(&script(
        r#"start polymalloc run ./subject outside "$(printf '\033]0;title')" ready idle
           { await grep -qs holds typescript; printf q; } |
               script -qfec "stty rows 24 cols 80; polymalloc top $pid; stty -a" typescript"#,
    ));
    let (during, after) = screen.split_once("\x1b[?1049l").expect(&screen);
    assert_has(during, &["\x1b[?1049h", "outside", "pmap", "quits"]);
    assert_has(after, &["is outside the heap", " icanon"]);
    assert!(!screen.contains("\x1b]0;"));
}

#[test]
fn a_wrong_call_names_its_cause() {
    let stage = stage();
    for call in ["top $pid", "snapshot $pid -o r.json", "profile $pid --for 1s"] {
        for (setup, cause) in
            [("pid=4194305", "no such process"), ("start ./subject ready idle", "not on polymalloc")]
        {
            stage.assert_fails(&script(&format!("{setup}; polymalloc {call}")), 2, cause);
        }
    }
    assert!(!stage.path("r.json").exists());
    let wrapped = "start sh -c 'polymalloc run ./subject ready idle; :'; echo $pid; polymalloc top $job";
    let ended = stage.shell(&script(wrapped));
    assert_has(&ended.stderr, &[&format!("descendant {} is", ended.stdout.trim())]);
    for (call, cause) in
        [("top redis", "redis"), ("profile 1 --for 30", "30s"), ("snapshot 1 -o no/r.json", "no directory")]
    {
        stage.assert_fails(&format!("polymalloc {call}"), 2, cause);
    }
}

#[test]
fn a_process_of_another_version_is_refused() {
    let stage = stage();
    stage.compile("libpolymalloc.so.0", "-shared", "int from_before_the_note;");
    let mut library = fs::read(stage.path("libpolymalloc.so")).unwrap();
    let version = format!("{:\0<16}", env!("CARGO_PKG_VERSION"));
    let version =
        [version.as_bytes(), &polymalloc_layers::report::anchor::LAYOUT.to_le_bytes()[..7]].concat();
    let anchor = library.windows(version.len()).position(|bytes| bytes == version).unwrap();
    library[anchor + version.len()] ^= 1;
    fs::write(stage.path("later.so"), library).unwrap();
    for library in ["libpolymalloc.so.0", "later.so"] {
        let call = format!("start env LD_PRELOAD=./{library} ./subject ready idle; polymalloc top $pid");
        stage.assert_fails(&script(&call), 2, "another version of polymalloc");
    }
}

#[test]
fn a_user_without_permission_is_told_how_to_get_it() {
    let stage = stage();
    // From a user namespace of its own, the command has no rights over this test's other processes.
    if can(&stage, "unshare --user true") {
        let call = "start polymalloc run ./subject ready idle; unshare --user polymalloc top $pid";
        stage.assert_fails(&script(call), 2, "no permission to read its memory: ");
    }
}

#[test]
fn a_heap_with_overwritten_records_cannot_crash_or_hang_the_command() {
    let (stage, mut random) = (stage(), fastrand::Rng::with_seed(1));
    for strategy in STRATEGIES {
        let mut command = std::process::Command::new(stage.path("subject"));
        command.args(["threads", "ready", "idle"]).current_dir(stage.path("."));
        command.env("LD_PRELOAD", stage.path("libpolymalloc.so")).env("POLYMALLOC_STRATEGY", strategy);
        let mut child = command.spawn().unwrap();
        let pid = child.id();
        stage.output(&script(&format!(
            "await test -s pid; rm pid; polymalloc profile {pid} --for 100ms >/dev/null
             kill -STOP {pid}; await stopped {pid}"
        )));
        let memory = fs::File::options().read(true).write(true).open(format!("/proc/{pid}/mem")).unwrap();
        let words = words_in_use(pid, &memory);
        let outcomes: Vec<_> = (0..12)
            .map(|round| {
                let spoiled: Vec<_> =
                    (0..words.len() >> (1 + round / 2)).map(|_| words[random.usize(..words.len())]).collect();
                for &(address, word) in &spoiled {
                    let other = words[random.usize(..words.len())].1;
                    let wrong =
                        [u64::MAX, random.u64(..), word ^ 1 << random.u32(..64), other][random.usize(..4)];
                    memory.write_all_at(&wrong.to_ne_bytes(), address).unwrap();
                }
                let ended = stage
                    .shell(&format!("ulimit -v 2000000; timeout 20 polymalloc snapshot {pid} -o r.json"));
                spoiled
                    .iter()
                    .for_each(|(address, word)| memory.write_all_at(&word.to_ne_bytes(), *address).unwrap());
                ended
            })
            .collect();
        child.kill().and(child.wait()).unwrap();
        for ended in outcomes {
            assert!(matches!(ended.code, Some(0 | 2)), "{strategy}: {:?} {}", ended.code, ended.stderr);
        }
    }
}

/// The address and value of each word that is not zero, near both ends of each writable mapping.
fn words_in_use(pid: u32, memory: &fs::File) -> Vec<(u64, u64)> {
    const NEAR: u64 = 64 << 10;
    let mut words = Vec::new();
    for line in fs::read_to_string(format!("/proc/{pid}/maps"))
        .unwrap()
        .lines()
        .filter(|line| line.contains(" rw-p "))
    {
        let [start, end] =
            [0, 1].map(|n| u64::from_str_radix(line.split(['-', ' ']).nth(n).unwrap(), 16).unwrap());
        let mut bytes = vec![0; NEAR.min(end - start) as usize];
        for from in [start, end - bytes.len() as u64] {
            memory.read_exact_at(&mut bytes, from).unwrap();
            let values = bytes.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word));
            words.extend((from..).step_by(8).zip(values).filter(|&(_, word)| word != 0));
        }
    }
    words
}
