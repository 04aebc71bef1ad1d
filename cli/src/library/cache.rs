//! Keeps a library in a file that the loader can map and no other user can swap.
//!
//! The file outlives the command, because the program's children load it again at each `exec`.

use std::ffi::CString;
use std::fs::{self, DirBuilder, Permissions};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{env, mem};

use anyhow::{Result, bail, ensure};
use tempfile::NamedTempFile;

/// Returns the path of a file called `name` that holds `bytes`, writing it if need be.
pub fn store(name: &str, bytes: &[u8]) -> Result<PathBuf> {
    let mut hasher = DefaultHasher::new();
    bytes.hash(&mut hasher);
    let build = format!("{:016x}", hasher.finish());

    let mut refusals = String::new();
    for cache in caches() {
        match store_in(&cache, &build, name, bytes) {
            Ok(path) => return Ok(path),
            Err(cause) => refusals += &format!("\n  {}: {cause}", cache.display()),
        }
    }
    bail!("cannot unpack {name}; set XDG_CACHE_HOME to a directory of your own. Tried{refusals}")
}

fn caches() -> impl Iterator<Item = PathBuf> {
    let absolute = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let own = absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")));
    let shared = absolute("TMPDIR").into_iter().chain([PathBuf::from("/tmp")]);
    own.map(|cache| cache.join("polymalloc"))
        .into_iter()
        .chain(shared.map(|temporary| temporary.join(format!("polymalloc-{}", user()))))
}

fn store_in(cache: &Path, build: &str, name: &str, bytes: &[u8]) -> Result<PathBuf> {
    // Look before creating anything: under sudo, HOME may be someone else's.
    let existing = cache.ancestors().find(|path| path.exists()).unwrap_or(cache);
    ensure_fit(existing)?;
    let directory = cache.join(build);
    DirBuilder::new().recursive(true).mode(0o755).create(&directory)?;
    let directory = ensure_fit(&directory)?;
    ensure!(fs::metadata(&directory)?.mode() & 0o022 == 0, "other users can write to it");

    let path = directory.join(name);
    if !fs::read(&path).is_ok_and(|stored| stored == bytes) {
        // Renaming leaves running programs their copy, and shows no one half a library.
        let mut file = NamedTempFile::new_in(&directory)?;
        file.write_all(bytes)?;
        file.as_file().set_permissions(Permissions::from_mode(0o644))?;
        file.persist(&path)?;
    }
    Ok(path)
}

/// Resolves the links in `directory`, and checks that a library under it would load and stay ours.
fn ensure_fit(directory: &Path) -> Result<PathBuf> {
    let directory = directory.canonicalize()?;
    ensure!(super::loader_can_read(&directory), "LD_PRELOAD cannot hold a space, a colon or a dollar");
    ensure!(allows_code(&directory)?, "its file system is mounted noexec");
    for step in directory.ancestors() {
        let status = fs::metadata(step)?;
        ensure!([0, user()].contains(&status.uid()), "{} belongs to another user", step.display());
        let guarded = status.mode() & 0o022 == 0 || status.mode() & libc::S_ISVTX != 0;
        ensure!(guarded, "other users can write to {}", step.display());
    }
    Ok(directory)
}

fn allows_code(directory: &Path) -> Result<bool> {
    let path = CString::new(directory.as_os_str().as_bytes())?;
    // SAFETY: `statvfs` is plain integers, and the call gets a C string and a struct to fill.
    Ok(unsafe {
        let mut status: libc::statvfs = mem::zeroed();
        libc::statvfs(path.as_ptr(), &mut status) != 0 || status.f_flag & libc::ST_NOEXEC == 0
    })
}

fn user() -> u32 {
    // SAFETY: `geteuid` takes nothing and cannot fail.
    unsafe { libc::geteuid() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_copy_is_replaced() {
        let cache = tempfile::tempdir().unwrap();
        let path = store_in(cache.path(), "1", "lib.so", b"whole").unwrap();
        fs::write(&path, b"whale").unwrap();
        assert_eq!(store_in(cache.path(), "1", "lib.so", b"whole").unwrap(), path);
        assert_eq!(fs::read(path).unwrap(), b"whole");
    }

    #[test]
    fn a_directory_that_others_can_write_is_refused_untouched() {
        let open = tempfile::tempdir().unwrap();
        fs::set_permissions(&open, Permissions::from_mode(0o777)).unwrap();
        let error = store_in(&open.path().join("cache"), "1", "lib.so", b"code").unwrap_err();
        assert!(error.to_string().contains("other users can write"), "{error}");
        assert_eq!(fs::read_dir(&open).unwrap().count(), 0);
    }
}
