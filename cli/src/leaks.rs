//! `polymalloc leaks`: the blocks that nothing points to.

use std::process::ExitCode;

use anyhow::Result;

use crate::report::file;
use crate::report::leaks::Leaks;
use crate::scan::{Options, Scan};
use crate::target::{Named, Target};
use crate::text;

#[derive(clap::Args)]
#[command(after_help = "Exits with status 1 if any block is lost.")]
pub struct Args {
    #[command(flatten)]
    target: Named,

    /// Hold the process still for the whole scan, for an exact answer; otherwise it is paused for moments only
    #[arg(long)]
    stop: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let target = args.target.open()?;
    target.warn_of_missing_names();
    let (subject, mut threads) = (target.subject(), target.threads());
    let (identity, options) = (subject.identity(), Options { stop: args.stop, for_holders: false });
    let leaks = Scan::of(subject, &mut *threads, options)?.leaks(&mut subject.symbols(), |_| false)?;
    if args.json {
        text::print(&[file::answer("polymalloc-leaks", &identity, &leaks)?])?;
    } else {
        let advice = advice(&leaks, &target, &args.target.quoted());
        text::print(
            &[vec![leaks.finding(&identity.title())], leaks.summary(), vec![String::new()], advice].concat(),
        )?;
    }
    Ok(ExitCode::from(u8::from(leaks.lost_blocks > 0)))
}

fn advice(leaks: &Leaks, target: &Target, name: &str) -> Vec<String> {
    let mut lines = leaks.notes.clone();
    let Some(largest) = leaks.groups.first() else {
        lines.push("A stale or chance pointer can hide a lost block.".into());
        lines.push(format!("To see what holds the heap, run: polymalloc holders {name}"));
        return lines;
    };
    if !leaks.is_exact {
        lines.push(format!(
            "The process ran meanwhile, so this took {} passes. --stop gives an exact answer in one.",
            leaks.passes
        ));
    }
    lines.push("A pointer that is encoded, unaligned or kept outside the process is not seen.".into());
    lines.extend(target.path().map(|_| {
        "Nor is one in what a dump leaves out: shared files, memory marked MADV_DONTDUMP, and epoll's data.".into()
    }));
    lines.extend(largest.origins.is_empty().then(|| match target {
        Target::Live(_) => format!("To find the code, run this while it leaks, and then ask again: polymalloc profile {name} --for 30s"),
        Target::Dump(_) => "To find the code, run `polymalloc profile PID --for 30s` on the program while it leaks, or \
                            start it with `polymalloc run --leaks`."
            .into(),
    }));
    lines
}
