//! `polymalloc profile`: samples a running process for a while, and says which code holds what it allocated.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::builder::{PathBufValueParser, TypedValueParser};
use polymalloc_layers::os::mapped::Bytes;
use polymalloc_layers::report::profile::Sites;

use crate::inspect::Subject;
use crate::process::{Process, Request};
use crate::report::{Names, Site, file, sites};
use crate::symbols::{Maps, Symbols};
use crate::text::{self, amount};
use crate::{interrupt, settings};

const BEAT: Duration = Duration::from_millis(100);
/// The samples are fetched and named along the way, because they go when the process does.
const BETWEEN_FETCHES: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Args {
    /// The process, which must be running on polymalloc
    pid: u32,

    /// How long to sample, such as 30s or 5m; Ctrl-C ends it sooner
    #[arg(long = "for", value_name = "DURATION", value_parser = settings::duration)]
    duration: Duration,

    /// Also write the profile for pprof
    #[arg(short, long, value_name = "FILE", value_parser = PathBufValueParser::new().try_map(settings::output_path))]
    output: Option<PathBuf>,
}

#[derive(Default)]
struct Findings {
    sites: Sites,
    maps: Vec<u8>,
    names: Names,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let process = Process::named(args.pid, true)?;
    let (title, interrupted) = (process.glance()?.title(), interrupt::catch()?);
    if io::stderr().is_terminal() {
        eprintln!("Sampling for {}. Ctrl-C ends it sooner.", humantime::format_duration(args.duration));
    }
    let (request, started) = (Request::begin(&process)?, Instant::now());
    let (mut findings, mut symbols) = (Findings::default(), process.symbols());
    let (sampled, outcome) = thread::scope(|scope| {
        // Reading a large program's debug information can take longer than the process waits for a beat.
        let beating = scope.spawn(|| {
            while let Some(left) = args.duration.checked_sub(started.elapsed())
                && !interrupted.load(Relaxed)
                && request.renew().is_ok()
            {
                thread::sleep(left.min(BEAT));
            }
            request.end();
            started.elapsed()
        });
        let outcome = loop {
            let (is_last, fetched) = (beating.is_finished(), Instant::now());
            let outcome = findings.fetch(&process, &request, &mut symbols);
            if is_last || outcome.is_err() {
                break outcome;
            }
            while !beating.is_finished() && fetched.elapsed() < BETWEEN_FETCHES {
                thread::sleep(Duration::from_millis(10));
            }
        };
        interrupted.store(true, Relaxed);
        (beating.join().unwrap_or(args.duration), outcome)
    });
    match outcome {
        Err(error) if process.is_gone() => {
            eprintln!("polymalloc: {error:#}; this is what it held shortly before")
        }
        outcome => outcome?,
    }

    text::print(&findings.lines(&title, sampled))?;
    if let Some(path) = &args.output {
        let mut profile = Bytes::new();
        findings.sites.write_for_pprof(&mut profile, &findings.maps).map_err(io::Error::from)?;
        file::replace(path, &profile)?;
    }
    Ok(ExitCode::SUCCESS)
}

impl Findings {
    fn fetch(&mut self, process: &Process, request: &Request, symbols: &mut Symbols) -> Result<()> {
        // The maps come first: `sites` fails if the process has gone since.
        let (mut maps, sites) = (process.maps(), request.sites()?);
        let mut regions = Maps::parse(&maps);
        if sites.iter().flat_map(|(_, stack)| stack).any(|&address| regions.at(address as u64).is_none())
            && let later @ [_, ..] = &*process.maps()
        {
            (maps, regions) = (later.into(), Maps::parse(later));
        }
        for &address in sites.iter().flat_map(|(_, stack)| stack) {
            self.names.entry(address as u64).or_insert_with(|| symbols.in_process(&regions, address as u64));
        }
        (self.sites, self.maps) = (sites, maps);
        Ok(())
    }

    fn lines(&self, title: &str, sampled: Duration) -> Vec<String> {
        let held = self.sites.iter().map(|(site, stack)| Site {
            bytes: site.live.bytes,
            blocks: site.live.whole_blocks(),
            stack: stack.iter().map(|&address| address as u64).collect(),
        });
        let held: Vec<_> = held.collect();
        let time = text::time(sampled.as_millis() as u64);
        match held.iter().fold(0, |sum: u64, site| sum.saturating_add(site.bytes)) {
            0 => vec![
                format!("In {time}, {title} kept no block that was sampled."),
                "It freed what it allocated, or was idle. Try for longer, while it has work to do.".into(),
            ],
            bytes => {
                let heading =
                    format!("In {time}, {title} allocated about {} that it still holds.", amount(bytes));
                [
                    vec![heading, String::new()],
                    sites::table(&sites::by_function(&[(1, &held, &self.names)]), false),
                ]
                .concat()
            }
        }
    }
}
