//! `polymalloc diff`: what grew between two reports.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::ValueHint;

use crate::report::{Point, Report, file, growth, sites};
use crate::text::{self, amount, change, columns, count, printable};

const MOST_SIZES: usize = 15;

#[derive(clap::Args)]
pub struct Args {
    /// The earlier report
    #[arg(value_hint = ValueHint::FilePath)]
    old: PathBuf,

    /// The later one
    #[arg(value_hint = ValueHint::FilePath)]
    new: PathBuf,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let (mut old, mut new) = (file::read(&args.old)?, file::read(&args.new)?);
    sites::name_afterwards(&mut old);
    sites::name_afterwards(&mut new);
    let parts = [heading(&old, &new), totals(&old, &new), sizes(&old, &new), call_sites(&old, &new)];
    text::print(&parts.join(&String::new()))?;
    Ok(ExitCode::SUCCESS)
}

fn heading(old: &Report, new: &Report) -> Vec<String> {
    let mut lines = vec![match old.time_ms.zip(new.time_ms) {
        _ if old.pid != new.pid => format!("From {} to {}", old.title(), new.title()),
        Some((from, to)) if from <= to => format!("In {}, over {}", new.title(), text::time(to - from)),
        Some(_) => format!("In {}, backwards: the second report is the older", new.title()),
        None => format!("In {}", new.title()),
    }];
    if old.strategy != new.strategy {
        let (old, new) = (printable(&old.strategy), printable(&new.strategy));
        lines.push(format!(
            "The strategies differ, {old} and {new}, so a request may have another size in each."
        ));
    }
    lines
}

fn totals(old: &Report, new: &Report) -> Vec<String> {
    let mut rows = vec![["", "old", "new", "change"].map(String::from).into()];
    for (label, figure) in Point::FIGURES {
        let (from, to) = (figure(&old.last.point()), figure(&new.last.point()));
        rows.push(vec![
            label.into(),
            amount(from),
            amount(to),
            change(i128::from(to) - i128::from(from), amount),
        ]);
    }
    columns(&rows)
}

fn sizes(old: &Report, new: &Report) -> Vec<String> {
    let mut changed = growth::by_size(&old.last.sizes, &new.last.sizes);
    changed.retain(|row| row.bytes != 0);
    if changed.is_empty() {
        return vec!["No size has grown or shrunk.".into()];
    }
    changed.sort_by_key(|row| -row.bytes.abs());
    let rest = changed.split_off(changed.len().min(MOST_SIZES));
    changed.sort_by_key(|row| -row.bytes);
    let mut rows = vec![["size", "grew", "blocks", "now in use"].map(String::from).into()];
    for row in changed {
        rows.push(vec![
            row.size.label(),
            change(row.bytes, amount),
            change(row.blocks, count),
            amount(row.size.in_use),
        ]);
    }
    if !rest.is_empty() {
        rows.push(vec![
            format!("{} more", rest.len()),
            change(rest.iter().map(|row| row.bytes).sum(), amount),
        ]);
    }
    columns(&rows)
}

fn call_sites(old: &Report, new: &Report) -> Vec<String> {
    let Some(after) = &new.last.sites else {
        return vec![
            "The second report has no call sites. For those, run `polymalloc profile PID --for 30s` before it.".into(),
        ];
    };
    let before = old.last.sites.as_deref();
    let holders = sites::by_function(&[(-1, before.unwrap_or_default(), &old.names), (1, after, &new.names)]);
    let mut lines = match &*holders {
        [] => vec!["No call site has grown or shrunk.".into()],
        _ => sites::table(&holders, true),
    };
    if before.is_none() {
        lines.push("The first report has no call sites, so all of the second's count as growth.".into());
    }
    lines
}
