//! Puts a report, what it means, the style sheet and the scripts that draw it into one HTML file.

use anyhow::Result;
use serde::Serialize;

use crate::report::sites::{self, Holder};
use crate::report::verdict::{self, Verdict};
use crate::report::{Report, Snapshot, holders};

const SCRIPT: &str = concat!(
    include_str!("assets/text.js"),
    include_str!("assets/layout.js"),
    include_str!("assets/map.js"),
    include_str!("assets/timeline.js"),
    include_str!("assets/sites.js"),
    include_str!("assets/holdings.js"),
    include_str!("assets/page.js"),
);

#[derive(Serialize)]
struct Data<'a> {
    #[serde(flatten)]
    report: &'a Report,
    /// One for each snapshot, the peak first.
    findings: Vec<Findings>,
    /// One for each of the report's `holders`.
    roots: Vec<Wording>,
}

#[derive(Serialize)]
struct Wording {
    phrase: String,
    sentence: String,
}

/// What the terminal's commands also say, so that it is worked out in one place.
#[derive(Serialize)]
struct Findings {
    verdict: Verdict,
    holders: Vec<Holder>,
}

pub fn render(report: &Report) -> Result<String> {
    let wording = |it: &holders::Holder| Wording {
        phrase: it.root.phrase().replace('`', ""),
        sentence: it.sentence().replace('`', ""),
    };
    let roots = report.holders.iter().flat_map(|it| &it.holders).map(wording).collect();
    let data = Data { report, roots, findings: report.snapshots().map(|it| findings(report, it)).collect() };
    // Only `<` can end a script element or open a comment in it. In JSON it occurs only inside
    // strings, where the escape means the same.
    let data = serde_json::to_string(&data)?.replace('<', "\\u003c");
    // The report goes in last, so that nothing in it is taken for a slot.
    Ok(include_str!("assets/page.html")
        .replacen("/*STYLE*/", include_str!("assets/page.css"), 1)
        .replacen("/*SCRIPT*/", SCRIPT, 1)
        .replacen("/*REPORT*/", &data, 1))
}

fn findings(report: &Report, snapshot: &Snapshot) -> Findings {
    let holders = sites::by_function(&[(1, snapshot.sites.as_deref().unwrap_or_default(), &report.names)]);
    let next = match holders.first() {
        Some(holder) => format!("The call site that holds most is in {}.", holder.name),
        None => "`polymalloc profile PID --for 30s` names the code in a running process.".into(),
    };
    let so_far = report.timeline.partition_point(|point| Some(point.elapsed_ms) <= snapshot.elapsed_ms);
    let verdict = verdict::of(snapshot, &report.timeline[..so_far], "PID", &next);
    Findings { verdict: verdict::after_scan(verdict, report), holders }
}
