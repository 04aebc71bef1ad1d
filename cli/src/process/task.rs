//! What `/proc` says about one thread.

use std::fs;

use crate::inspect::Thread;

#[derive(Clone, Default)]
pub struct Task {
    pub id: u32,
    /// Its number in its own namespace.
    pub own_id: u32,
    pub name: String,
    /// It sleeps, or a signal has stopped it.
    pub is_asleep: bool,
    pub tracer: Option<u32>,
    /// How often it has gone to sleep or stopped. gVisor does not count.
    pub sleeps: Option<u64>,
}

impl Task {
    /// `None` once it has ended.
    pub fn of(pid: u32, id: u32) -> Option<Self> {
        let text = fs::read(format!("/proc/{pid}/task/{id}/status")).ok()?;
        let text = String::from_utf8_lossy(&text);
        let field =
            |name| text.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()));
        let number = |name| field(name)?.split_whitespace().last()?.parse::<u64>().ok().filter(|&it| it > 0);
        let state = field("State").filter(|state| !state.starts_with(['Z', 'X']))?;
        Some(Self {
            id,
            own_id: number("NSpid").map_or(id, |id| id as u32),
            name: field("Name")?.into(),
            is_asleep: state.starts_with(['S', 'T']),
            tracer: number("TracerPid").map(|id| id as u32),
            sleeps: number("voluntary_ctxt_switches"),
        })
    }

    /// With no registers yet.
    pub fn thread(&self) -> Thread {
        Thread { id: self.id, own_id: self.own_id, name: self.name.clone(), ..Thread::default() }
    }

    pub fn all(pid: u32) -> Vec<Self> {
        let entries = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
        entries.filter_map(|entry| Self::of(pid, entry.file_name().to_str()?.parse().ok()?)).collect()
    }
}
