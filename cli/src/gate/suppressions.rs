//! LeakSanitizer's suppression files: a `leak:PATTERN` on each line.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::symbols::Frame;
use crate::text::printable;

const LARGEST_FILE: u64 = 16 << 20;

pub struct Suppressions(Vec<String>);

impl Suppressions {
    pub fn read(paths: &[PathBuf]) -> Result<Self> {
        let patterns = |path: &PathBuf| load(path).with_context(|| printable(&path.to_string_lossy()));
        Ok(Self(paths.iter().map(patterns).collect::<Result<Vec<_>>>()?.concat()))
    }

    /// The first pattern that fits the function, the source file or the object of any frame.
    pub fn find(&self, frames: &[Frame]) -> Option<&str> {
        let names = frames
            .iter()
            .flat_map(|it| [it.function.as_deref(), it.file.as_deref(), Some(&it.object)])
            .flatten();
        self.0.iter().map(String::as_str).find(|pattern| names.clone().any(|name| fits(pattern, name)))
    }
}

fn load(path: &Path) -> Result<Vec<String>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(LARGEST_FILE + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= LARGEST_FILE, "not a suppression file: over {} MiB", LARGEST_FILE >> 20);
    parse(&decoded(&bytes))
}

/// Windows' editors and PowerShell save UTF-16, or UTF-8 with a mark.
fn decoded(bytes: &[u8]) -> String {
    let wide = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit)))
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => wide(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => wide(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into(),
    };
    text.replace('\u{feff}', "")
}

fn parse(text: &str) -> Result<Vec<String>> {
    let (text, mut patterns) = (text.replace("\r\n", "\n"), Vec::new());
    for (number, line) in (1..).zip(text.split(['\n', '\r']).map(str::trim)) {
        // No name has a `#` after a space, but for the number in a C++ lambda's, which has none.
        let line = line.split(" #").next().and_then(|it| it.split("\t#").next()).unwrap_or(line);
        match line.split_once(':').map(|(kind, pattern)| (kind.trim(), pattern.trim())) {
            _ if line.is_empty() || line.starts_with('#') => {}
            Some((kind, "")) if kind.eq_ignore_ascii_case("leak") => {
                bail!("line {number}: `leak:` has no pattern")
            }
            Some((kind, pattern)) if kind.eq_ignore_ascii_case("leak") => patterns.push(pattern.into()),
            _ if line == "{" => {
                bail!("line {number}: this is valgrind's format; write a `leak:PATTERN` on each line")
            }
            _ => bail!(
                "line {number}: expected `leak:PATTERN`, not `{}`",
                console::truncate_str(&printable(line), 60, "…")
            ),
        }
    }
    Ok(patterns)
}

/// A pattern may match any part of a name. `*` stands for any text, and `^` and `$` for the name's ends.
fn fits(pattern: &str, name: &str) -> bool {
    let (pattern, at_start) = pattern.strip_prefix('^').map_or((pattern, false), |rest| (rest, true));
    let (pattern, at_end) = pattern.strip_suffix('$').map_or((pattern, false), |rest| (rest, true));
    let (mut parts, mut rest) = (pattern.split('*'), Some(name).filter(|name| !name.is_empty()));
    if at_start {
        rest = rest.zip(parts.next()).and_then(|(rest, first)| rest.strip_prefix(first));
    }
    if at_end {
        let Some(last) = parts.next_back() else { return rest == Some("") };
        rest = rest.and_then(|rest| rest.strip_suffix(last));
    }
    rest.and_then(|rest| parts.try_fold(rest, |rest, part| Some(rest.split_once(part)?.1))).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_fits_as_a_plain_search_says() {
        fn whole(pattern: &[u8], name: &[u8]) -> bool {
            match pattern {
                [] => name.is_empty(),
                [b'*', rest @ ..] => (0..=name.len()).any(|skip| whole(rest, &name[skip..])),
                [first, rest @ ..] => name.first() == Some(first) && whole(rest, &name[1..]),
            }
        }
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut word = |letters: &str, least| {
                String::from_iter(
                    (0..random.usize(least..6))
                        .filter_map(|_| random.choice(letters.as_bytes()).map(|&it| it as char)),
                )
            };
            let (middle, name) = (word("ab*", 0), word("ab", 1));
            let (start, end) = (random.usize(..2), random.usize(..2));
            let model = format!("{}{middle}{}", ["*", ""][start], ["*", ""][end]);
            let pattern = format!("{}{middle}{}", ["", "^"][start], ["", "$"][end]);
            assert_eq!(fits(&pattern, &name), whole(model.as_bytes(), name.as_bytes()), "{pattern} {name}");
        }
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let text = "# Known: é\n\n  leak:ns::f(int, char)\t\nLeak : libfoo.so  # upstream\nleak:{lambda()#1}";
        let wide = |text: &str, unit: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(unit));
        let marked = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
        let saved = [
            text.into(),
            text.replace('\n', "\r").into(),
            text.chars().map(|it| it as u8).collect(),
            wide(&marked, u16::to_le_bytes),
            wide(&marked, u16::to_be_bytes),
            wide(text, u16::to_le_bytes),
            marked.into(),
        ];
        for bytes in saved {
            assert_eq!(parse(&decoded(&bytes)).unwrap(), ["ns::f(int, char)", "libfoo.so", "{lambda()#1}"]);
        }
    }

    #[test]
    fn a_line_that_is_no_suppression_is_named() {
        for (text, cause) in
            [("\r\nleak:", "line 2: `leak:` has no"), ("race:f", "not `race:f`"), ("{\n x", "valgrind")]
        {
            assert!(parse(text).unwrap_err().to_string().contains(cause), "{text}");
        }
    }
}
