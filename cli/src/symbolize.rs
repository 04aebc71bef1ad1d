//! `polymalloc symbolize`: puts function, file and line to the stacks of a diagnosis.
//!
//! Under `polymalloc run --check` the library starts this when it has a fault to report, so nothing stands between
//! the user and the program until then.

use std::env;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;

use crate::symbols::Symbols;

#[derive(clap::Args)]
pub struct Args {
    /// What the program wrote to stderr [default: standard input]
    log: Option<PathBuf>,
}

/// The value of `POLYMALLOC_SYMBOLIZER` that leads here.
pub fn setting() -> Option<OsString> {
    env::current_exe().ok().map(Into::into)
}

pub fn main(args: Args) -> anyhow::Result<ExitCode> {
    let input: Box<dyn BufRead> = match &args.log {
        Some(path) => Box::new(BufReader::new(
            File::open(path).with_context(|| format!("cannot read {}", path.display()))?,
        )),
        None => Box::new(io::stdin().lock()),
    };
    let (mut symbols, mut output) = (Symbols::default(), io::stdout().lock());
    for line in input.split(b'\n') {
        let line = line.context("cannot read the log")?;
        let named = Call::parse(&line).and_then(|call| call.named(&mut symbols));
        match output.write_all(&[named.as_deref().unwrap_or(&line), b"\n"].concat()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            outcome => outcome.context("cannot write")?,
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// A line such as `    #0 /usr/bin/app+0x11a9`, perhaps after what a logger has put before it.
#[derive(Debug, PartialEq)]
struct Call<'a> {
    /// Up to the path.
    lead: &'a [u8],
    object: &'a Path,
    address: u64,
}

impl<'a> Call<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        let number = line.windows(3).position(|it| it.starts_with(b" #") && it[2].is_ascii_digit())? + 2;
        let digits = line[number..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        let (lead, place) = line.trim_ascii_end().split_at_checked(number + digits + 1)?;
        let (object, address) = place.split_at(place.iter().rposition(|&byte| byte == b'+')?);
        let address = u64::from_str_radix(str::from_utf8(address.strip_prefix(b"+0x")?).ok()?, 16).ok()?;
        lead.ends_with(b" ").then_some(Self { lead, object: Path::new(OsStr::from_bytes(object)), address })
    }

    /// A line for the call and for each that it was inlined in. `None` if nothing is known.
    fn named(&self, symbols: &mut Symbols) -> Option<Vec<u8>> {
        let frames = self.object.is_file().then(|| symbols.in_object(self.object, self.address))?;
        let lines = frames.iter().map(|frame| [self.lead, frame.to_string().as_bytes()].concat());
        let is_known = frames.iter().any(|frame| frame.function.is_some() || frame.line.is_some());
        is_known.then(|| lines.collect::<Vec<_>>().join(&b'\n'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_is_found_after_a_prefix_and_with_any_path() {
        let object = Path::new("/my dir/libstdc++ #2.so");
        let call = Call { lead: b"app[7]:     #12 ", object, address: 0x1a };
        assert_eq!(Call::parse(b"app[7]:     #12 /my dir/libstdc++ #2.so+0x1a\r"), Some(call));
        for other in ["", " #1", "    #0 0x7f00", " #1x /a+0x1", " #1 /a+0x", " #1 /a+1", " # /a+0x1"] {
            assert_eq!(Call::parse(other.as_bytes()), None, "{other}");
        }
    }
}
