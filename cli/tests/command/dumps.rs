//! Core dumps: whole, refused, and damaged at random.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use object::LittleEndian as LE;
use object::elf::{FileHeader64, PT_LOAD, PT_NOTE};
use object::read::elf::{FileHeader, ProgramHeader};

use crate::scans::{assert_finds_the_planted, assert_names_the_holders, stage};
use crate::stage::Stage;
use crate::subject::{STRATEGIES, assert_has, can, report, script};

const GCORE: &str = "gcore -o dump $pid >/dev/null 2>&1; mv dump.$pid dump";
const CRASH: &str = "kill -ABRT $pid; wait $job 2>/dev/null || :; mv core* dump";

/// Leaves the file `dump`.
fn dump(stage: &Stage, command: &str, how: &str) {
    stage.output(&script(&format!("ulimit -c $(ulimit -H -c); export DUMPED=1; start {command}; {how}")));
}

fn can_gcore(stage: &Stage) -> bool {
    can(stage, "command -v gcore")
}

fn assert_answers(stage: &Stage) {
    let text = stage.output(
        "set -e; exec 2>/dev/null; ! polymalloc leaks dump --json >leaks; polymalloc holders dump --json >holders
         polymalloc snapshot dump -o report; polymalloc map report -o page; polymalloc top dump",
    );
    assert_finds_the_planted(&report(stage, "leaks"));
    assert_names_the_holders(&report(stage, "holders"));
    let (leaks, in_use) =
        (report(stage, "leaks"), report(stage, "report")["last"]["totals"]["in_use"].as_u64());
    assert_eq!(leaks["lost_bytes"].as_u64().zip(leaks["held_bytes"].as_u64()).map(|(a, b)| a + b), in_use);
    assert_has(&text, &["(./holdings", "at the dump", "1024 B", "`polymalloc leaks dump`"]);
}

#[test]
fn a_dump_from_gcore_gives_the_answers_of_its_process_under_each_strategy() {
    let stage = stage("");
    for strategy in STRATEGIES.into_iter().filter(|_| can_gcore(&stage)) {
        dump(&stage, &format!("polymalloc run -s {strategy} -- ./holdings 200"), GCORE);
        assert_answers(&stage);
    }
}

#[test]
fn a_dump_from_the_kernel_does_too_and_says_when_its_program_has_changed() {
    let stage = stage("");
    // Where a dump goes is the machine's setting, so this is no failure in CI either.
    let is_local = "grep -q '^core[^/]*$' /proc/sys/kernel/core_pattern && test $(ulimit -H -c) = unlimited";
    if stage.shell(is_local).code != Some(0) {
        return eprintln!("skipped: cannot: {is_local}");
    }
    dump(&stage, "polymalloc run -- ./holdings 200", CRASH);
    assert_answers(&stage);
    let ended = stage.shell("cp /bin/true holdings; polymalloc leaks dump");
    assert_has(&ended.stderr, &["changed since the dump", "holdings"]);
    assert!(ended.code == Some(1) && ended.stdout.contains("blocks of 32 B"), "{}", ended.stdout);
    dump(
        &stage,
        "polymalloc run -- sh -c 'echo 0 >/proc/self/coredump_filter; echo $$ >pid; exec sleep 99'",
        &format!("sleep 0.2; {CRASH}"),
    );
    stage.assert_fails("polymalloc leaks dump", 2, "coredump_filter");
}

/// The places in a dump's file of its headers, its notes and each segment.
fn parts(dump: &[u8]) -> Vec<Range<usize>> {
    let headers = FileHeader64::<LE>::parse(dump).unwrap().program_headers(LE, dump).unwrap();
    let stored =
        headers.iter().filter(|it| [PT_LOAD, PT_NOTE].contains(&it.p_type(LE)) && it.p_filesz(LE) > 0);
    let stored = stored.map(|it| it.p_offset(LE) as usize..(it.p_offset(LE) + it.p_filesz(LE)) as usize);
    stored.chain(Some(0..64 + size_of_val(headers))).collect()
}

#[test]
fn a_dump_that_cannot_be_read_is_refused_with_its_cause() {
    let stage = stage("");
    if !can_gcore(&stage) {
        return;
    }
    dump(&stage, "./holdings 0", GCORE);
    stage.assert_fails(
        "polymalloc holders dump",
        2,
        "dump: this is the dump of a process that was not on polymalloc",
    );
    dump(&stage, "polymalloc run -- ./holdings 0", GCORE);
    stage.assert_fails("polymalloc snapshot dump -o dump", 2, "is the dump itself");
    let whole = fs::read(stage.path("dump")).unwrap();
    let mut version = [0; 16];
    version[..env!("CARGO_PKG_VERSION").len()].copy_from_slice(env!("CARGO_PKG_VERSION").as_bytes());
    let changed = |at: usize| [&whole[..at], &[whole[at] ^ 3], &whole[at + 1..]].concat();
    let anchor = whole.windows(24).position(|it| it[..16] == version && it[16..] != [0; 8]).unwrap();
    for (bytes, cause) in [
        (Vec::new(), "the file is empty"),
        (whole[..3].into(), "truncated"),
        (whole[..200].into(), "truncated"),
        (whole[..whole.len() / 2].into(), "truncated"),
        // The second segment's offset.
        ([&whole[..128], &[0xff; 8], &whole[136..]].concat(), "truncated"),
        (changed(4), "32-bit"),
        (changed(18), "another kind of CPU"),
        (changed(anchor + 16), "another version of polymalloc"),
        (b"\x28\xb5\x2f\xfd".into(), "zstd -d"),
        (b"hello".into(), "not an ELF file"),
        (fs::read(stage.path("holdings")).unwrap(), "it is a program"),
    ] {
        fs::write(stage.path("bad"), bytes).unwrap();
        for command in ["leaks", "holders", "top", "snapshot -o report"] {
            stage.assert_fails(&format!("polymalloc {command} bad"), 2, cause);
        }
    }
    stage.assert_fails("mkfifo pipe; polymalloc leaks pipe", 2, "not a plain file");
}

/// `make fuzz-dumps` sets `DUMP_ROUNDS` and `DUMP_SEED`. The words to damage are chosen part by part, so that the small
/// parts, which are the headers, the notes and the heap's tables, get most of it.
#[test]
fn no_damage_to_a_dump_or_its_heap_crashes_or_hangs_the_command() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (stage, rounds) = (Stage::new(), setting("DUMP_ROUNDS", 40));
    if !can_gcore(&stage) {
        return;
    }
    let mut random = fastrand::Rng::with_seed(setting("DUMP_SEED", 1));
    stage.compile_cxx("tiny", "-O1", include_str!("tiny.cc"));
    for flags in ["-s buddy --check", "--report unused"] {
        dump(&stage, &format!("polymalloc run {flags} -- ./tiny"), GCORE);
        let (whole, file) = (
            fs::read(stage.path("dump")).unwrap(),
            File::options().write(true).open(stage.path("dump")).unwrap(),
        );
        let word = |at: usize| u64::from_le_bytes(*whole[at..].first_chunk().unwrap());
        let filled = |part: Range<usize>| {
            Vec::from_iter((part.start..part.end - 7).step_by(8).filter(|&at| word(at) != 0))
        };
        let places: Vec<_> =
            parts(&whole).into_iter().map(filled).filter(|places| !places.is_empty()).collect();
        for round in 0..rounds / 2 {
            let mut damaged = Vec::new();
            for _ in 0..1 << random.u32(..8) {
                let part = random.choice(&places).unwrap();
                let [at, other] = [(); 2].map(|()| *random.choice(part).unwrap());
                let values = [
                    0,
                    u64::MAX,
                    word(other),
                    word(at) ^ 1 << random.u32(..64),
                    random.u64(..) >> random.u32(..64),
                ];
                file.write_all_at(&random.choice(values).unwrap().to_le_bytes(), at as u64).unwrap();
                damaged.push(at);
            }
            let ended =
                stage.shell("ulimit -v 4000000; timeout 60 polymalloc snapshot dump --scan -o report");
            if !matches!(ended.code, Some(0 | 2)) {
                let kept = format!("{}/damaged.core", env!("CARGO_TARGET_TMPDIR"));
                fs::copy(stage.path("dump"), &kept).unwrap();
                panic!("round {round} ended with {:?}, on {kept}: {}", ended.code, ended.stderr);
            }
            damaged.into_iter().for_each(|at| file.write_all_at(&whole[at..at + 8], at as u64).unwrap());
        }
    }
}
