//! Everything that the figures depend on: the machine, the build, the peers and the number of runs.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

#[derive(Serialize)]
pub struct Peer {
    pub name: String,
    pub library: String,
    origin: String,
}

#[derive(Serialize)]
pub struct Setup {
    pub runs: u32,
    pub cold: bool,
    pub strategies: Vec<String>,
    pub peers: Vec<Peer>,
    machine: String,
    /// Tells one build of the library from another.
    library_digest: u64,
}

impl Setup {
    pub fn new(runs: u32, cold: bool, strategies: Vec<String>, peers: &[String]) -> Result<Self> {
        let listing = output(Command::new("benches/peers").args(peers))?;
        let peers = listing.lines().map(|line| match line.split('\t').collect::<Vec<_>>()[..] {
            [name, library, origin] => {
                Ok(Peer { name: name.into(), library: library.into(), origin: origin.into() })
            }
            _ => bail!("benches/peers printed {line:?}"),
        });
        let mut hasher = DefaultHasher::new();
        fs::read("target/release/libpolymalloc.so").context("run `make` first")?.hash(&mut hasher);
        let peers = peers.collect::<Result<_>>()?;
        Ok(Self { runs, cold, strategies, peers, machine: machine()?, library_digest: hasher.finish() })
    }

    /// The paragraph that stands beside the figures.
    pub fn method(&self) -> String {
        let (option, memory) =
            if self.cold { (" COLD=1", "not warmed") } else { ("", "warmed before each run") };
        let peers: Vec<_> =
            self.peers.iter().map(|peer| format!("{} ({})", peer.name, peer.origin)).collect();
        let Self { runs, machine, .. } = self;
        format!(
            "From `make bench RUNS={runs}{option}`, with memory {memory}.\n{machine}.\nPeers: {}.\n",
            peers.join(", ")
        )
    }
}

fn machine() -> Result<String> {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo")?;
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let huge_pages = fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled").unwrap_or_default();
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    Ok(format!(
        "{}, {} cores{}; Linux {}; {}; transparent huge pages `{}`",
        model.map_or("Unknown processor", |(_, model)| model),
        std::thread::available_parallelism()?,
        if cpuinfo.contains(" hypervisor") { " of a virtual machine" } else { "" },
        kernel.trim().split(['-', '+']).next().unwrap_or_default(),
        output(Command::new("getconf").arg("GNU_LIBC_VERSION"))?.trim(),
        huge_pages.split(['[', ']']).nth(1).unwrap_or("never"),
    ))
}

fn output(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = command.stderr(Stdio::inherit()).output().with_context(|| format!("cannot run {name}"))?;
    ensure!(output.status.success(), "{name} failed ({})", output.status);
    Ok(String::from_utf8(output.stdout)?)
}
