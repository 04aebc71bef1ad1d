//! Sums sampled stacks by the function that a reader would blame.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use serde::Serialize;

use super::model::{Names, Report, Site};
use crate::symbols::{Frame, Maps, Symbols};
use crate::text::{amount, change, count, printable};

const MOST_FUNCTIONS: usize = 15;
const MOST_PATHS: usize = 3;
const MOST_CALLERS: usize = 6;

/// What one function holds, or how that has changed.
#[derive(Serialize)]
pub struct Holder {
    pub name: String,
    pub bytes: i128,
    pub blocks: i128,
    /// The heaviest ways in which it was reached.
    pub paths: Vec<CallPath>,
}

#[derive(Serialize)]
pub struct CallPath {
    pub bytes: i128,
    /// The function that it called to allocate, such as `strdup`, unless that was the allocator itself.
    pub through: Option<String>,
    /// Its own frame, and then its nearest callers.
    pub frames: Vec<Frame>,
}

/// Sites with the names of their addresses, and 1 to add them or -1 to take them away.
pub type Term<'a> = (i128, &'a [Site], &'a Names);

/// Names the addresses of the report's stacks that have no names yet.
pub fn name(report: &mut Report, symbols: &mut Symbols) {
    let maps = Maps::parse(report.code.join("\n").as_bytes());
    let sites = report.peak.iter().chain([&report.last]).flat_map(|snapshot| snapshot.sites.iter().flatten());
    for &address in sites.flat_map(|site| &site.stack) {
        report.names.entry(address).or_insert_with(|| symbols.in_process(&maps, address));
    }
}

/// The same from this machine's files, for a process that has ended. Warns of those that cannot serve.
pub fn name_afterwards(report: &mut Report) {
    // The library's clock is a coarse one.
    let ran_at = report
        .time_ms
        .and_then(|ms| SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(ms.saturating_add(10))));
    let mut symbols = Symbols::as_of(ran_at);
    name(report, &mut symbols);
    for object in symbols.missed() {
        let object = printable(&object.to_string_lossy());
        eprintln!(
            "polymalloc: warning: {object} is missing or is not the file that ran, so its calls have no names"
        );
    }
}

/// Those that hold most come first.
pub fn by_function(terms: &[Term]) -> Vec<Holder> {
    let mut functions: BTreeMap<String, (i128, BTreeMap<Vec<String>, CallPath>)> = BTreeMap::new();
    for &(sign, sites, names) in terms {
        for site in sites {
            let frames: Vec<&Frame> =
                site.stack.iter().filter_map(|address| names.get(address)).flatten().collect();
            let blamed = frames.iter().position(|frame| !only_allocates(frame)).unwrap_or(0);
            let through =
                frames[..blamed].last().filter(|frame| !is_the_allocator(frame)).map(|frame| frame.name());
            let frames = &frames[blamed..frames.len().min(blamed + 1 + MOST_CALLERS)];
            // What calls `main` or starts a thread is the same for everyone.
            let end =
                frames.iter().rposition(|frame| !is_in_runtime(frame)).map_or(frames.len(), |last| last + 1);
            let name = frames.first().map_or("(other stacks)".into(), |frame| frame.name());
            let (blocks, paths) = functions.entry(name).or_default();
            *blocks += sign * i128::from(site.blocks);
            let key = frames[..end].iter().map(|frame| frame.to_string()).collect();
            let path =
                || CallPath { bytes: 0, through, frames: frames[..end].iter().copied().cloned().collect() };
            paths.entry(key).or_insert_with(path).bytes += sign * i128::from(site.bytes);
        }
    }
    let holder = |(name, (blocks, paths)): (String, (i128, BTreeMap<_, CallPath>))| {
        let mut paths: Vec<_> = paths.into_values().collect();
        let bytes: i128 = paths.iter().map(|path| path.bytes).sum();
        paths.sort_by_key(|path| -path.bytes * bytes.signum());
        let shown = paths
            .iter()
            .take(MOST_PATHS)
            .filter(|path| path.bytes * bytes.signum() >= bytes.abs() / 10)
            .count();
        paths.truncate(shown.max(1));
        Holder { name, bytes, blocks, paths }
    };
    let mut holders: Vec<_> = functions.into_iter().map(holder).filter(|holder| holder.bytes != 0).collect();
    holders.sort_by_key(|holder| -holder.bytes);
    holders
}

/// A table of the first of `holders`. With `signed`, their figures are changes.
pub fn table(holders: &[Holder], signed: bool) -> Vec<String> {
    let show =
        |by, show: fn(u64) -> String| change(by, show).trim_start_matches(|c| !signed && c == '+').to_owned();
    let whole: i128 = holders.iter().map(|holder| holder.bytes.abs()).sum();
    let row = |bytes: &str, share: &str, blocks: &str, text: &str| {
        format!("{bytes:>11} {share:>5} {blocks:>11}  {text}")
    };
    let mut lines = vec![row(if signed { "grew" } else { "held" }, "share", "blocks", "function")];
    for holder in holders.iter().take(MOST_FUNCTIONS) {
        let share = (200 * holder.bytes.abs() + whole) / (2 * whole);
        let head = holder.paths[0].frames.first().map_or(holder.name.clone(), Frame::to_string);
        lines.push(row(
            &show(holder.bytes, amount),
            &format!("{share}%"),
            &show(holder.blocks, count),
            &head,
        ));
        for path in holder.paths.iter().filter(|_| share >= 2) {
            let mut detail = |text: String| lines.push(row("", "", "", &format!("  {text}")));
            let indent = match path.frames.first() {
                Some(own) if path.bytes != holder.bytes => {
                    detail(format!("{} at {}", show(path.bytes, amount), printable(&own.place())));
                    "  "
                }
                _ => "",
            };
            path.through.iter().for_each(|callee| detail(format!("{indent}through {}", printable(callee))));
            path.frames.iter().skip(1).for_each(|caller| detail(format!("{indent}from {caller}")));
        }
    }
    if let Some(rest @ [_, ..]) = holders.get(MOST_FUNCTIONS..) {
        let bytes = show(rest.iter().map(|holder| holder.bytes).sum(), amount);
        lines.push(row(&bytes, "", "", &format!("in {} more", rest.len())));
    }
    lines
}

/// A stack from the function that a reader would blame, to the last that is not the runtime's.
pub fn blamed(frames: &[Frame]) -> &[Frame] {
    let frames = &frames[frames.iter().position(|frame| !only_allocates(frame)).unwrap_or(0)..];
    &frames[..frames.iter().rposition(|frame| !is_in_runtime(frame)).map_or(frames.len(), |last| last + 1)]
}

/// Whether the frame allocates on its caller's behalf, as `strdup`, `std::vector` and `xmalloc` do.
fn only_allocates(frame: &Frame) -> bool {
    const LIBRARIES: [&str; 6] = ["std::", "__gnu_cxx::", "alloc::", "core::", "hashbrown::", "operator new"];
    const SOURCES: [&str; 3] = ["/include/c++/", "/rustc/", "/rustlib/src/"];
    let function = frame.function.as_deref().unwrap_or_default();
    let name = function.split(['(', '<']).next().unwrap_or_default().to_lowercase();
    is_the_allocator(frame)
        || is_in_runtime(frame)
        || ["malloc", "calloc", "realloc"].iter().any(|word| name.contains(word))
        // A template's name starts with its return type.
        || [function.trim_start_matches('<'), name.rsplit(' ').next().unwrap_or_default()]
            .iter()
            .any(|name| LIBRARIES.iter().any(|library| name.starts_with(library)))
        || frame.file.as_ref().is_some_and(|file| SOURCES.iter().any(|part| file.contains(part)))
}

fn is_the_allocator(frame: &Frame) -> bool {
    let function = frame.function.as_deref().unwrap_or_default().trim_start_matches('<');
    function.starts_with("polymalloc::")
        || function.contains("__rust_")
        || ["malloc", "calloc", "realloc"].contains(&function)
}

fn is_in_runtime(frame: &Frame) -> bool {
    const OBJECTS: [&str; 6] = ["libc.so", "libc-2", "libpthread", "libstdc++", "libc++", "ld-"];
    OBJECTS.iter().any(|name| frame.object_name().starts_with(name))
        || frame.function.as_deref() == Some("_start")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(functions: &[&str]) -> Names {
        let frame = |at, name: &str| Frame { function: Some(name.into()), ..Frame::bare("/bin/app", at) };
        (0..).zip(functions).map(|(at, name)| (at, vec![frame(at, name)])).collect()
    }

    fn site(bytes: u64, stack: &[u64]) -> Site {
        Site { bytes, blocks: 1, stack: stack.into() }
    }

    #[test]
    fn the_blame_passes_through_wrappers_and_containers() {
        for (callee, blamed) in [
            ("xmalloc", "caller"),
            ("operator new(unsigned long)", "caller"),
            ("void std::vector<int>::_M_insert<int>(int&&)", "caller"),
            ("<alloc::vec::Vec<T> as core::clone::Clone>::clone", "caller"),
            ("allocate_session", "allocate_session"),
            ("std_dev(std::vector<int>)", "std_dev(std::vector<int>)"),
        ] {
            assert_eq!(by_function(&[(1, &[site(9, &[0, 1])], &names(&[callee, "caller"]))])[0].name, blamed);
        }
    }

    #[test]
    fn two_runs_are_compared_by_name_and_not_by_address() {
        let (old, new) = (names(&["steady", "leaks", "main"]), names(&["main", "steady", "leaks"]));
        let before = [site(500, &[0, 2]), site(100, &[1, 2])];
        let after = [site(500, &[1, 0]), site(700, &[2, 0]), site(40, &[])];
        let holders = by_function(&[(-1, &before, &old), (1, &after, &new)]);
        let found: Vec<_> = holders.iter().map(|holder| (holder.name.as_str(), holder.bytes)).collect();
        assert_eq!(found, [("leaks", 600), ("(other stacks)", 40)]);
    }
}
