//! What `/proc` says about a process without any look into its memory.

use std::fs;

/// From `/proc/PID/stat`.
#[derive(Clone, Copy)]
pub struct Status {
    pub pid: u32,
    pub parent: u32,
    /// In clock ticks since boot. With the id, this tells a process from any later one.
    pub started: u64,
    /// It has ended, and only waits for its parent to ask how.
    pub ended: bool,
    /// The kernel's `PF_` flags.
    pub flags: u64,
}

impl Status {
    pub fn of(pid: u32) -> Option<Self> {
        Self::parse(pid, &fs::read(format!("/proc/{pid}/stat")).ok()?)
    }

    fn parse(pid: u32, line: &[u8]) -> Option<Self> {
        // The name, in parentheses, may hold anything.
        let fields: Vec<_> =
            str::from_utf8(line.rsplit(|&byte| byte == b')').next()?).ok()?.split_whitespace().collect();
        // A first thread that has left is a zombie while the others go on.
        let ended = ["Z", "X"].contains(fields.first()?) && fields.get(17)?.parse::<u32>().ok()? <= 1;
        Some(Self {
            pid,
            parent: fields.get(1)?.parse().ok()?,
            started: fields.get(19)?.parse().ok()?,
            ended,
            flags: fields.get(6)?.parse().ok()?,
        })
    }

    pub fn is_running(&self) -> bool {
        Self::of(self.pid).is_some_and(|now| now.started == self.started && !now.ended)
    }

    pub fn age_ms(&self) -> u64 {
        // SAFETY: a `timespec` is plain numbers, and the calls write nothing else.
        let (now, ticks) = unsafe {
            let mut now = std::mem::zeroed();
            libc::clock_gettime(libc::CLOCK_BOOTTIME, &mut now);
            (now, libc::sysconf(libc::_SC_CLK_TCK) as u64)
        };
        (now.tv_sec as u64 * 1000 + now.tv_nsec as u64 / 1_000_000)
            .saturating_sub(self.started * 1000 / ticks)
    }
}

/// The running processes that descend from any of `roots`, parents first.
pub fn descendants(roots: &[u32]) -> Vec<Status> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let mut others: Vec<_> =
        entries.filter_map(|entry| Status::of(entry.file_name().to_str()?.parse().ok()?)).collect();
    others.retain(|other| !other.ended && !roots.contains(&other.pid));
    let (mut found, mut parents) = (Vec::new(), roots.to_vec());
    while !parents.is_empty() {
        let children: Vec<_> = others.extract_if(.., |other| parents.contains(&other.parent)).collect();
        parents = children.iter().map(|child| child.pid).collect();
        found.extend(children);
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_pass_for_the_fields_after_it() {
        let status =
            Status::parse(7, b"7 (a) Z 1 \xff) S 42 7 7 0 -1 0 0 0 0 0 0 0 0 0 20 0 1 0 999 0\n").unwrap();
        assert_eq!((status.parent, status.started, status.ended), (42, 999, false));
    }
}
