//! What `top` says, whether on a screen or into a pipe.

use crate::report::verdict::{self, Cause, Verdict};
use crate::report::{Point, Report, Snapshot, Timeline, growth};
use crate::text::{self, amount, change, columns, count, printable};

const MOST_SIZES: usize = 10;

pub struct History {
    /// The target, as a word of a command.
    name: String,
    first: Snapshot,
    latest: Report,
    pub timeline: Timeline,
}

/// The first line of each table is its heading.
pub struct View {
    pub title: String,
    pub totals: Vec<String>,
    pub holding: Vec<String>,
    pub growing: Vec<String>,
    pub verdict: Verdict,
}

impl History {
    pub fn new(report: Report, name: String) -> Self {
        let mut timeline = Timeline::default();
        timeline.push(report.last.point());
        Self { name, first: report.last.clone(), latest: report, timeline }
    }

    pub fn push(&mut self, report: Report) {
        self.timeline.push(report.last.point());
        self.latest = report;
    }

    /// Whether more is in use than at first, but the verdict cannot call that growth yet.
    pub fn may_be_growing(&self) -> bool {
        let last = &self.latest.last;
        last.totals.in_use > self.first.totals.in_use
            && verdict::of(last, self.timeline.points(), "", "").cause != Cause::Growing
    }

    pub fn view(&self) -> View {
        let Report { strategy, last, .. } = &self.latest;
        let profile =
            |_| format!("To see which code allocates, run: polymalloc profile {} --for 30s", self.name);
        let next = last.elapsed_ms.map(profile).unwrap_or_default();
        View {
            title: format!("The {} heap of {}", printable(strategy), self.latest.title()),
            totals: self.totals(),
            holding: self.holding(),
            growing: self.growing(),
            verdict: verdict::of(last, self.timeline.points(), &self.name, &next),
        }
    }

    fn totals(&self) -> Vec<String> {
        let (then, now) = (self.first.point(), self.latest.last.point());
        let since = format!("in {}", text::time(now.elapsed_ms.saturating_sub(then.elapsed_ms)));
        let rows = Point::FIGURES.map(|(label, figure)| {
            vec![
                label.into(),
                amount(figure(&now)),
                change(i128::from(figure(&now)) - i128::from(figure(&then)), amount),
            ]
        });
        let mut rows = [&[vec![String::new(), "now".into(), since]], &rows[..]].concat();
        if self.latest.last.elapsed_ms.is_none() {
            // A dump has one moment, and does not tell what was resident outside the heap.
            rows = rows[..rows.len() - 1].iter().map(|row| row[..2].into()).collect();
            (rows[0][1], rows[1][0]) = ("at the dump".into(), "heap in the file".into());
        }
        columns(&rows)
    }

    fn holding(&self) -> Vec<String> {
        let mut sizes = self.latest.last.sizes.clone();
        sizes.sort_by_key(|size| std::cmp::Reverse(size.in_use + size.cached + size.free));
        let mut rows = vec![["holds most", "blocks", "in use", "cached", "free"].map(String::from).into()];
        for size in sizes.iter().take(MOST_SIZES) {
            rows.push(vec![
                size.label(),
                count(size.blocks),
                amount(size.in_use),
                amount(size.cached),
                amount(size.free),
            ]);
        }
        columns(&rows)
    }

    fn growing(&self) -> Vec<String> {
        let grown = growth::by_size(&self.first.sizes, &self.latest.last.sizes);
        let mut rows = vec![["grows most", "blocks", "in use"].map(String::from).into()];
        for row in grown.iter().filter(|row| row.bytes > 0).take(MOST_SIZES) {
            rows.push(vec![row.size.label(), change(row.blocks, count), change(row.bytes, amount)]);
        }
        match rows.len() {
            _ if self.latest.last.elapsed_ms.is_none() => Vec::new(),
            1 => vec!["no size has grown".into()],
            _ => columns(&rows),
        }
    }
}

impl View {
    pub fn lines(self) -> Vec<String> {
        let verdict = vec![self.verdict.finding, self.verdict.advice];
        let parts = [vec![self.title], self.totals, self.holding, self.growing, verdict];
        Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join(&String::new())
    }
}
