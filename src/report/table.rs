//! The table that `POLYMALLOC_STATS` and `malloc_stats` print.

use std::fmt::{self, Display};

use super::json::Quoted;
use super::snapshot::Snapshot;
use super::statistics::{Kind, SizeStatistics};
use crate::config;
use crate::host::program;
use crate::os::mapped::Bytes;
use crate::os::syscall::Errno;

/// The sizes that hold less than these share one row.
const MOST_SIZES: usize = 15;

/// Writes a column of totals for each moment, and then the sizes of each.
pub fn write(text: &mut Bytes, moments: &[(&str, &Snapshot)]) -> Result<(), Errno> {
    let line = program::command_line();
    let program = Quoted(line.split(|&byte| byte == 0).next().unwrap_or_default());
    writeln!(
        text,
        "polymalloc: the {} heap of {program}, process {}",
        config::get().strategy.name(),
        program::pid()
    )?;

    write!(text, "{:20}", "")?;
    moments.iter().try_for_each(|(name, _)| write!(text, "{name:>12}"))?;
    let mut row = |label: &str, figure: &dyn Fn(&Snapshot) -> Option<usize>| {
        write!(text, "\n  {label:18}")?;
        moments.iter().try_for_each(|(_, snapshot)| match figure(snapshot) {
            Some(bytes) => write!(text, "{}", Amount(bytes)),
            None => write!(text, "{:>12}", "unknown"),
        })
    };
    row("in use", &|at| Some(at.totals.in_use))?;
    row("cached", &|at| Some(at.totals.cached))?;
    row("free blocks", &|at| Some(at.totals.free_blocks))?;
    row("free pages", &|at| Some(at.totals.free_pages))?;
    row("metadata", &|at| Some(at.totals.metadata))?;
    row("= footprint", &|at| Some(at.totals.footprint))?;
    row("peak footprint", &|at| Some(at.totals.peak))?;
    row("given back", &|at| Some(at.totals.given_back))?;
    row("resident, heap", &|at| Some(at.totals.resident))?;
    row("resident, process", &|at| at.process.map(|set| set.anonymous + set.files))?;
    text.push(b'\n')?;

    moments.iter().try_for_each(|(name, snapshot)| sizes(text, name, &snapshot.sizes))
}

fn sizes(text: &mut Bytes, moment: &str, rows: &[SizeStatistics]) -> Result<(), Errno> {
    fn figures(text: &mut Bytes, [blocks, in_use, cached, free]: [usize; 4]) -> Result<(), Errno> {
        writeln!(text, "{blocks:12}{}{}{}", Amount(in_use), Amount(cached), Amount(free))
    }
    let mut label = Bytes::new();
    write!(label, "sizes {moment}")?;
    let heading = str::from_utf8(&label).unwrap_or_default();
    writeln!(text, "\n  {heading:18}{:>12}{:>12}{:>12}{:>12}", "blocks", "in use", "cached", "free")?;
    let mut others = None;
    for (index, row) in rows.iter().enumerate() {
        let own = [row.blocks, row.in_use, row.cached, row.free];
        let rank =
            rows.iter().enumerate().filter(|&(i, other)| (other.held(), i) > (row.held(), index)).count();
        if rank >= MOST_SIZES {
            let sums = others.get_or_insert([0; 4]);
            sums.iter_mut().zip(own).for_each(|(sum, figure)| *sum += figure);
            continue;
        }
        match row.kind {
            Kind::Span => write!(text, "  {:16} B", row.size),
            Kind::Large => write!(text, "  up to {}", Amount(row.size)),
            Kind::Mapping => write!(text, "  mapped{}", Amount(row.size)),
        }?;
        figures(text, own)?;
    }
    others.map_or(Ok(()), |sums| {
        write!(text, "  {:6} other sizes", rows.len() - MOST_SIZES)?;
        figures(text, sums)
    })
}

/// Bytes in a binary unit with one decimal, twelve columns wide.
struct Amount(usize);

impl Display for Amount {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let power = (self.0.max(1).ilog2() / 10).min(4);
        if power == 0 {
            return write!(out, "{:10} B", self.0);
        }
        let tenths = ((self.0 >> (10 * (power - 1))) * 10 + 512) / 1024;
        write!(out, "{:6}.{} {}iB", tenths / 10, tenths % 10, char::from(b" KMGT"[power as usize]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_round_to_a_tenth_of_their_unit() {
        let shown = [0, 1023, 1024, 1587, 1588, 5 << 29, 3 << 50].map(|bytes| Amount(bytes).to_string());
        assert!(shown.iter().all(|text| text.len() == 12));
        let expected = ["0 B", "1023 B", "1.0 KiB", "1.5 KiB", "1.6 KiB", "2.5 GiB", "3072.0 TiB"];
        assert_eq!(shown.each_ref().map(|text| text.trim_start()), expected);
    }

    #[test]
    fn the_sizes_that_hold_least_share_a_row() {
        let row = |n| SizeStatistics {
            kind: Kind::Span,
            size: n,
            extents: 1,
            blocks: 1,
            in_use: n,
            cached: 0,
            free: 0,
        };
        let rows: Vec<_> = (1..=MOST_SIZES + 3).map(row).collect();
        let mut text = Bytes::new();
        sizes(&mut text, "now", &rows).unwrap();
        let last: Vec<_> =
            str::from_utf8(&text).unwrap().lines().last().unwrap().split_whitespace().collect();
        assert_eq!(last.join(" "), "3 other sizes 3 6 B 0 B 0 B");
    }
}
