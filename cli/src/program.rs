//! Finding the user's program, and telling whether a preloaded library will reach it.

use std::env;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use elf::endian::AnyEndian;
use elf::{ElfStream, abi};

/// How many scripts the kernel follows to their interpreters, and how much of each it reads.
const SCRIPT_DEPTH: usize = 4;
const SCRIPT_HEAD: u64 = 256;

/// The file that `execvp` would run for `name`.
pub fn locate(name: &OsStr) -> Option<PathBuf> {
    let runnable = |path: &PathBuf| fs::metadata(path).is_ok_and(|m| m.is_file() && m.mode() & 0o111 != 0);
    if name.as_bytes().contains(&b'/') {
        return Some(PathBuf::from(name)).filter(runnable);
    }
    let search = env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
    env::split_paths(&search).map(|directory| directory.join(name)).find(runnable)
}

/// Says on stderr if `name` will keep its own allocator whatever is preloaded.
pub fn warn_if_out_of_reach(name: &OsStr) {
    let Some(mut path) = locate(name) else { return };
    for _ in 0..SCRIPT_DEPTH {
        let Some(next) = interpreter(&path) else { break };
        path = next;
    }
    if let Some(obstacle) = obstacle(&path) {
        eprintln!("polymalloc: warning: {} {obstacle}", path.display());
    }
}

fn interpreter(script: &Path) -> Option<PathBuf> {
    let mut head = Vec::new();
    File::open(script).ok()?.take(SCRIPT_HEAD).read_to_end(&mut head).ok()?;
    let word = head.strip_prefix(b"#!")?.trim_ascii_start().split(u8::is_ascii_whitespace).next()?;
    Some(PathBuf::from(OsStr::from_bytes(word))).filter(|path| path.is_file())
}

fn obstacle(program: &Path) -> Option<&'static str> {
    if fs::metadata(program).ok()?.mode() & (libc::S_ISUID | libc::S_ISGID) != 0 {
        return Some("is set-uid or set-gid: when it gains privileges, it ignores a preloaded allocator");
    }
    let elf = ElfStream::<AnyEndian, _>::open_stream(File::open(program).ok()?).ok()?;
    if elf.ehdr.e_machine != abi::EM_X86_64 {
        return Some("is not an x86-64 program, so it cannot load the library");
    }
    let dynamic = elf.segments().iter().any(|segment| segment.p_type == abi::PT_INTERP);
    (!dynamic).then_some("is statically linked, so it keeps its own allocator")
}
