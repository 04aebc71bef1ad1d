//! Says in a sentence why a process holds its memory, and what to try.

use serde::Serialize;

use super::model::{Point, Report, Snapshot};
use crate::text::{amount, share, time};

/// A rise below this is the ordinary breathing of a program.
const LEAST_RISE: u64 = 32 << 10;
/// Waste is named when it is this much, and a quarter of the resident set.
const LEAST_WASTE: u64 = 4 << 20;
/// The code, data and stacks of a modest program.
const ORDINARY_OUTSIDE: u64 = 12 << 20;
/// Growth counts for what it would add in this time, when it is weighed against waste.
const OUTLOOK_MS: u64 = 3_600_000;
/// The end of a timeline is judged by itself only if it is this long. Less may be one tooth of a saw.
const SHORTEST_END_MS: u64 = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Cause {
    Growing,
    Fragmentation,
    Kept,
    Outside,
    /// Nothing stands out.
    Live,
}

#[derive(Serialize)]
pub struct Verdict {
    pub cause: Cause,
    pub finding: String,
    pub advice: String,
}

struct Rise {
    bytes: u64,
    milliseconds: u64,
}

/// `timeline` leads up to `now`, and may be empty. `target` is the process as a word of a command, and `next` says how
/// the reader finds call sites from here.
pub fn of(now: &Snapshot, timeline: &[Point], target: &str, next: &str) -> Verdict {
    let point = now.point();
    let (totals, rss) = (point.totals, point.rss());
    let live_rise = stretches(timeline).find_map(|points| steady_rise(points, |it| it.totals.in_use));
    let outside_rise = stretches(timeline).find_map(rise_outside);
    let outlook = |rise: &Option<Rise>| {
        rise.as_ref().map_or(0, |it| it.bytes.saturating_mul(OUTLOOK_MS) / it.milliseconds)
    };
    let waste = |bytes: u64| if bytes >= LEAST_WASTE.max(rss / 4) { bytes } else { 0 };
    // Free memory that was never written costs nothing.
    let weights = [
        (Cause::Outside, waste(point.outside().saturating_sub(ORDINARY_OUTSIDE)).max(outlook(&outside_rise))),
        (Cause::Kept, waste(point.kept().min(point.resident.heap))),
        (Cause::Fragmentation, waste(totals.free_blocks.min(point.resident.heap))),
        (Cause::Growing, outlook(&live_rise)),
    ];
    let heaviest = weights.into_iter().filter(|&(_, weight)| weight > 0).max_by_key(|&(_, weight)| weight);
    let cause = heaviest.map_or(Cause::Live, |(cause, _)| cause);

    let by =
        |rise: Option<Rise>| rise.map(|it| format!("by {} in {}", amount(it.bytes), time(it.milliseconds)));
    let in_use = amount(totals.in_use);
    let (leaks, holders) = (format!("`polymalloc leaks {target}`"), format!("`polymalloc holders {target}`"));
    let scans =
        format!("Lost blocks count as live: {leaks} finds them, and {holders} says who holds the rest.");
    let (finding, advice) = match cause {
        Cause::Growing => (
            format!("Live blocks keep growing, {}, to {in_use}.", by(live_rise).unwrap_or_default()),
            format!(
                "That is a leak, or a cache that is still filling. {leaks} tells which, and {holders} names the cache. {next}"
            ),
        ),
        Cause::Fragmentation => {
            let worst = now.sizes.iter().max_by_key(|size| size.free);
            let size = worst.map(|size| format!(", most of all among those of {}", size.label()));
            (
                format!(
                    "Fragmentation: {} lies in gaps between live blocks{}.",
                    amount(totals.free_blocks),
                    size.unwrap_or_default()
                ),
                format!(
                    "A few survivors pin each span, and only their size can fill the gaps. {holders} says whose they \
                     are. Allocate what lives long apart from what dies soon, or copy the survivors and free the originals."
                ),
            )
        }
        Cause::Kept => (
            format!(
                "The heap keeps {} of freed memory for reuse, beside {in_use} in use.",
                amount(point.kept())
            ),
            "It goes back to the system as the program runs on. For one that falls idle, set \
             POLYMALLOC_PURGE_MS=1000 or call malloc_trim(0)."
                .into(),
        ),
        Cause::Outside => (
            format!(
                "{} of the {} resident is outside the heap{}.",
                amount(point.outside()),
                amount(rss),
                by(outside_rise).map(|by| format!(", and that grew {by}")).unwrap_or_default()
            ),
            if point.resident.files.unwrap_or(0) > point.outside() / 2 {
                "It is mostly mapped files and shared memory. `pmap -x` lists them."
            } else {
                "Look for thread stacks, direct calls of mmap, or a runtime with an allocator of its own \
                 (Python needs PYTHONMALLOC=malloc). `pmap -x` lists the mappings."
            }
            .into(),
        ),
        Cause::Live if timeline.len() < 3 => (
            format!("The memory is in live blocks, {in_use}, and little is wasted."),
            format!(
                "One moment cannot show whether they grow: `polymalloc run --every` records that. {scans} {next}"
            ),
        ),
        Cause::Live => (
            format!(
                "Nothing stands out: {in_use} is in live blocks, with no steady rise in {}, and little is wasted.",
                time(span(timeline))
            ),
            format!("A slow leak shows only over a longer time. {scans} {next}"),
        ),
    };
    Verdict { cause, finding, advice: advice.trim_end().into() }
}

/// A report that has been scanned knows more about its live blocks than that they are live.
pub fn after_scan(verdict: Verdict, report: &Report) -> Verdict {
    let Some(leaks) = report.leaks.as_ref().filter(|_| verdict.cause == Cause::Live) else { return verdict };
    let in_use = leaks.lost_bytes.saturating_add(leaks.held_bytes);
    let finding = match leaks.lost_bytes {
        0 => format!("Nothing is lost: all {} of live blocks is held.", amount(in_use)),
        lost => format!("{} is lost, {} of what is in use.", amount(lost), share(lost, in_use)),
    };
    let largest = report.holders.iter().flat_map(|it| it.holders.first());
    let advice = largest.map(|it| format!("Of what is held, {}.", it.sentence().replace('`', ""))).collect();
    Verdict { finding, advice, ..verdict }
}

fn span(points: &[Point]) -> u64 {
    points
        .first()
        .zip(points.last())
        .map_or(0, |(first, last)| last.elapsed_ms.saturating_sub(first.elapsed_ms))
}

/// The whole timeline, and then its last half, quarter and so on.
fn stretches(timeline: &[Point]) -> impl Iterator<Item = &[Point]> {
    let ends = (1..usize::BITS).map(|halvings| &timeline[timeline.len() - (timeline.len() >> halvings)..]);
    [timeline].into_iter().chain(ends.take_while(|end| end.len() >= 24 && span(end) >= SHORTEST_END_MS))
}

/// RSS is read just after the heap, so a part of the heap's own growth seems to lie outside it.
fn rise_outside(points: &[Point]) -> Option<Rise> {
    let heap_gain = points.last()?.resident.heap.saturating_sub(points[0].resident.heap);
    steady_rise(points, Point::outside).filter(|rise| rise.bytes > heap_gain)
}

/// Blocks that come and go raise the ceiling, and only a leak raises the floor. So the floor must rise from
/// each quarter of the time to the next, and end above most of the first quarter.
fn steady_rise(points: &[Point], figure: fn(&Point) -> u64) -> Option<Rise> {
    let parts = Some(points.len().min(4)).filter(|&parts| parts >= 3)?;
    let part = |index: usize| {
        points[index * points.len() / parts..(index + 1) * points.len() / parts].iter().map(figure)
    };
    let floors: Vec<u64> = (0..parts).filter_map(|index| part(index).min()).collect();
    let (lowest, highest) = (floors[0], floors[parts - 1]);
    let gain = highest.checked_sub(lowest).filter(|&gain| gain >= LEAST_RISE)?;
    let is_steady = floors.windows(2).all(|pair| pair[1].saturating_sub(pair[0]) >= gain / 16);
    let is_clear = 8 * part(0).filter(|&early| early < highest).count() >= 7 * part(0).len();
    let bytes = figure(points.last()?).saturating_sub(figure(&points[0])).max(gain);
    (is_steady && is_clear).then_some(Rise { bytes, milliseconds: span(points).max(1) })
}

#[cfg(test)]
mod tests {
    use super::super::model::{Resident, Totals};
    use super::*;

    const MIB: u64 = 1 << 20;

    /// `figures` gives what is in use, in gaps, kept and outside at each second.
    fn cause(seconds: u64, mut figures: impl FnMut(u64) -> [u64; 4]) -> Cause {
        let point = |second| {
            let [in_use, free_blocks, free_pages, outside] = figures(second);
            let heap = in_use + free_blocks + free_pages;
            Point {
                elapsed_ms: 1000 * second,
                totals: Totals { in_use, free_blocks, free_pages, ..Totals::default() },
                resident: Resident { heap, anonymous: Some(heap + outside), files: Some(3 * MIB) },
            }
        };
        let timeline: Vec<_> = (0..seconds).map(point).collect();
        let Point { totals, resident, .. } = timeline[timeline.len() - 1];
        of(&Snapshot { totals, resident, ..Snapshot::default() }, &timeline, "", "").cause
    }

    #[test]
    fn the_largest_waste_is_named_unless_it_is_small() {
        for (figures, expected) in [
            ([10, 90, 20, 0], Cause::Fragmentation),
            ([10, 20, 90, 0], Cause::Kept),
            ([10, 20, 0, 90], Cause::Outside),
            ([900, 90, 90, 90], Cause::Live),
            ([0, 1, 1, 2], Cause::Live),
        ] {
            assert_eq!(cause(1, |_| figures.map(|figure| figure * MIB)), expected, "{figures:?}");
        }
    }

    #[test]
    fn a_leak_shows_through_noise_and_after_a_long_calm() {
        let mut random = fastrand::Rng::with_seed(1);
        assert_eq!(
            cause(60, |second| [second * MIB + random.u64(..20 * MIB), 50 * MIB, 0, 0]),
            Cause::Growing
        );
        assert_eq!(cause(900, |second| [second.max(860) * MIB, 0, 0, 0]), Cause::Growing);
        assert_eq!(cause(20, |second| [MIB, 0, 0, second * MIB / 8]), Cause::Outside);
    }

    #[test]
    fn a_heap_that_leaps_is_not_taken_for_growth_outside_it() {
        assert_eq!(cause(8, |second| [second / 4 * 40 * MIB, 0, 0, second * MIB / 8]), Cause::Live);
    }

    #[test]
    fn a_start_a_step_a_saw_and_noise_are_not_growth() {
        assert_eq!(cause(100, |second| [second.min(40) * MIB, 0, 0, 0]), Cause::Live);
        assert_eq!(cause(100, |second| [second / 70 * 50 * MIB, 0, 0, 0]), Cause::Live);
        let mut random = fastrand::Rng::with_seed(2);
        for seconds in 30..230 {
            assert_eq!(cause(seconds, |second| [second % 7 * MIB, 0, 0, 0]), Cause::Live);
            assert_eq!(cause(seconds, |_| [random.u64(..20 * MIB), 0, 0, 0]), Cause::Live);
        }
    }
}
