//! A directory with the command and the library in it, as `make` leaves them.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

pub struct Stage {
    root: TempDir,
    cache: TempDir,
    command: PathBuf,
}

pub struct Ended {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Stage {
    pub fn new() -> Self {
        Self::laid_out("polymalloc", Some("libpolymalloc.so"))
    }

    pub fn laid_out(command: &str, library: Option<&str>) -> Self {
        let root = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let place = |name| {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            path
        };
        let command = place(command);
        fs::hard_link(env!("CARGO_BIN_EXE_polymalloc"), &command).unwrap();
        if let Some(library) = library {
            let built = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/release/libpolymalloc.so");
            symlink(built.canonicalize().expect("run `make` first"), place(library)).unwrap();
        }
        Self { root, cache: TempDir::new().unwrap(), command }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    /// Runs a shell script here, with the command on its `PATH`.
    pub fn shell(&self, script: &str) -> Ended {
        let search = format!("{}:{}", self.command.parent().unwrap().display(), env!("PATH"));
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", script]).current_dir(&self.root).stdin(Stdio::null());
        shell.env_clear().env("PATH", search).env("XDG_CACHE_HOME", self.cache.path());
        let output = shell.output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Ended { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    /// The stdout of a script that must succeed and keep stderr empty.
    pub fn output(&self, script: &str) -> String {
        let ended = self.shell(script);
        assert_eq!((ended.code, &*ended.stderr), (Some(0), ""), "{script}\n{}", ended.stdout);
        ended.stdout
    }

    pub fn assert_fails(&self, script: &str, code: i32, cause: &str) {
        let ended = self.shell(script);
        assert_eq!(ended.code, Some(code), "{script}: {}", ended.stderr);
        assert!(ended.stderr.contains(cause), "{script}: {}", ended.stderr);
    }

    pub fn compile_cxx(&self, name: &str, flags: &str, source: &str) {
        fs::write(self.path(&format!("{name}.cc")), source).unwrap();
        self.output(&format!(
            "c++ -std=c++17 -g -pthread -Wall -Wextra -Werror {flags} {name}.cc -o {name} -ldl"
        ));
    }

    pub fn compile(&self, name: &str, flags: &str, source: &str) {
        fs::write(self.path("source.c"), source).unwrap();
        self.output(&format!("cc {flags} source.c -o {name}"));
    }
}
