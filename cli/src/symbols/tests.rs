use std::fs;
use std::process::Command;

use tempfile::TempDir;

use super::*;

/// Prints the address of a call that is inlined into `shop::Cart::add`, and its own maps.
const SOURCE: &str = r#"#include <stdio.h>
extern "C" __attribute__((noipa)) void here() { printf("%zu\n", (size_t)__builtin_return_address(0) - 1); }
extern "C" __attribute__((always_inline)) inline void f() { here(); }
namespace shop { struct Cart { __attribute__((noipa)) static int add(int n) {
    f();
    return n; } }; }
int main() {
    shop::Cart::add(1);
    FILE *maps = fopen("/proc/self/maps", "r");
    for (int c; (c = getc(maps)) != EOF;) putchar(c);
}"#;

struct Program {
    folder: TempDir,
    maps: Maps,
    address: u64,
}

impl Program {
    fn built_with(flags: &str) -> Self {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("shop.cpp"), SOURCE).unwrap();
        let mut program = Self { folder, maps: Maps(Vec::new()), address: 0 };
        let printed = program.shell(&format!("c++ -O2 -g {flags} shop.cpp -o shop && ./shop"));
        program.address = printed.lines().next().unwrap().parse().unwrap();
        program.maps = Maps::parse(printed.as_bytes());
        program
    }

    fn shell(&self, script: &str) -> String {
        let output = Command::new("sh").args(["-ec", script]).current_dir(&self.folder).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    fn frames(&self, mut symbols: Symbols) -> Vec<String> {
        let directory = format!("{}/", self.folder.path().display());
        let frames = symbols.in_process(&self.maps, self.address);
        frames.iter().map(|frame| frame.to_string().replace(&directory, "")).collect()
    }

    fn first_frame(&self) -> String {
        self.frames(Symbols::default()).remove(0)
    }
}

const WHOLE: [&str; 2] = ["f at shop.cpp:3", "shop::Cart::add(int) at shop.cpp:5"];

#[test]
fn inlined_calls_get_their_function_file_and_line() {
    for flags in ["", "-no-pie -gz"] {
        assert_eq!(Program::built_with(flags).frames(Symbols::default()), WHOLE, "{flags}");
    }
}

#[test]
fn a_separate_debug_file_is_used_only_if_it_belongs_to_the_program() {
    for flags in ["-Wl,--build-id", "-Wl,--build-id=none"] {
        let program = Program::built_with(flags);
        program.shell("objcopy --only-keep-debug shop d; strip shop; objcopy --add-gnu-debuglink=d shop");
        assert_eq!(program.frames(Symbols::default()), WHOLE);
        program.shell("mkdir .debug; mv d .debug; mkfifo d");
        assert_eq!(program.frames(Symbols::default()), WHOLE);
        program.shell("echo 'int other;' >>shop.cpp; c++ -O2 -g shop.cpp -o .debug/d");
        assert!(program.first_frame().starts_with("shop+0x"));
    }
}

#[test]
fn without_debug_information_the_offset_is_the_one_that_addr2line_takes() {
    let program = Program::built_with("-no-pie");
    program.shell("cp shop whole; strip --strip-debug shop");
    let frame = program.first_frame();
    let offset = frame.strip_prefix("shop::Cart::add(int) at shop+").expect(&frame);
    assert!(program.shell(&format!("addr2line -e whole {offset}")).contains("shop.cpp:3"));
}

#[test]
fn a_program_that_was_rebuilt_since_it_ran_gives_no_names() {
    let program = Program::built_with("");
    assert_eq!(program.frames(Symbols::as_of(Some(SystemTime::now()))), WHOLE);
    assert!(program.frames(Symbols::as_of(Some(SystemTime::UNIX_EPOCH)))[0].starts_with("shop+0x"));
    program.shell("cp -p shop other; mv other shop");
    assert!(program.first_frame().starts_with("shop+0x"));
}

#[test]
fn a_damaged_program_still_gives_a_frame() {
    let program = Program::built_with("");
    let path = program.folder.path().join("shop");
    let (whole, mut random) = (fs::read(&path).unwrap(), fastrand::Rng::with_seed(1));
    for _ in 0..300 {
        let mut bytes = whole.clone();
        (0..40).for_each(|_| bytes[random.usize(..whole.len())] = random.u8(..));
        fs::write(&path, bytes).unwrap();
        assert!(!program.first_frame().is_empty());
    }
}

#[test]
fn rust_names_are_demangled() {
    let address = rust_names_are_demangled as fn() as usize as u64;
    let maps = Maps::parse(&fs::read("/proc/self/maps").unwrap());
    let frames = Symbols::of_process("/proc/self".as_ref()).in_process(&maps, address);
    assert_eq!(frames.last().unwrap().name(), "polymalloc::symbols::tests::rust_names_are_demangled");
}
