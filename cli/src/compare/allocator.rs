//! The allocators in a comparison, and how to put each under a program.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use elf::ElfStream;
use elf::endian::AnyEndian;

use crate::library;
use crate::settings::Strategy;

pub const SYSTEM: &str = "system";

pub struct Allocator {
    pub name: String,
    /// The value of `LD_PRELOAD`.
    pub preload: OsString,
    /// Whether this is polymalloc, and `name` a strategy.
    pub is_strategy: bool,
}

/// The value of a `--with`.
#[derive(Clone)]
pub struct Guest {
    name: String,
    library: PathBuf,
}

impl Guest {
    pub fn parse(text: OsString) -> Result<Self, &'static str> {
        let mut halves = text.as_bytes().splitn(2, |&byte| byte == b'=');
        match (halves.next().map(str::from_utf8), halves.next()) {
            (Some(Ok(name)), Some(library)) if !name.is_empty() && !library.is_empty() => {
                Ok(Self { name: name.to_owned(), library: OsStr::from_bytes(library).into() })
            }
            _ => Err("expected NAME=LIB, such as jemalloc=libjemalloc.so.2"),
        }
    }

    /// The loader carries on without a library that it cannot use, and the system allocator would
    /// then be measured under the guest's name.
    fn checked_library(&self) -> Result<PathBuf> {
        let is_file = self.library.is_file();
        let library =
            if is_file { library::preloadable(&self.library, "guest.so")? } else { self.library.clone() };
        let trial = Command::new("/proc/self/exe").arg("--version").env("LD_PRELOAD", &library).output()?;
        let complaint = String::from_utf8_lossy(&trial.stderr);
        if !trial.status.success() || complaint.contains("cannot be preloaded") {
            let cause = complaint.lines().next().map_or_else(|| trial.status.to_string(), str::to_owned);
            bail!("cannot load {}: {cause}", self.library.display());
        }
        if is_file && defines_malloc(&library) == Some(false) {
            eprintln!("polymalloc: warning: {} does not define malloc", self.library.display());
        }
        Ok(library)
    }
}

fn defines_malloc(library: &Path) -> Option<bool> {
    let mut elf = ElfStream::<AnyEndian, _>::open_stream(File::open(library).ok()?).ok()?;
    let (symbols, names) = elf.dynamic_symbol_table().ok()??;
    let mut defined = symbols.iter().filter(|symbol| !symbol.is_undefined());
    Some(defined.any(|symbol| names.get(symbol.st_name as usize).is_ok_and(|name| name == "malloc")))
}

/// The system allocator, then the chosen strategies (all, if none is chosen), then the guests.
pub fn line_up(chosen: &[Strategy], guests: &[Guest]) -> Result<Vec<Allocator>> {
    let allocator = |name: &str, library: Option<&Path>, is_strategy| Allocator {
        name: name.to_owned(),
        preload: library::preload_list(library),
        is_strategy,
    };
    let ours = library::find()?;
    let strategies = Strategy::value_variants().iter().filter(|s| chosen.is_empty() || chosen.contains(s));

    let mut all = vec![allocator(SYSTEM, None, false)];
    all.extend(strategies.map(|strategy| allocator(&strategy.name(), Some(&ours), true)));
    for guest in guests {
        let name = &guest.name;
        ensure!(all.iter().all(|other| other.name != *name), "--with {name}: that name is taken");
        let library = guest.checked_library().with_context(|| format!("--with {name}"))?;
        all.push(allocator(name, Some(&library), false));
    }
    Ok(all)
}
