//! The library's settings, as the command takes them from its user.

use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;

pub const STRATEGY_VARIABLE: &str = "POLYMALLOC_STRATEGY";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Strategy {
    Bucket,
    Buddy,
    Slab,
    Pool,
}

impl Strategy {
    pub fn name(self) -> String {
        self.to_possible_value().expect("no strategy is hidden").get_name().to_owned()
    }
}

/// Parses a size such as `512M` or `2GiB` into bytes.
pub fn size(text: &str) -> Result<u64, &'static str> {
    let bytes = parse_size::Config::new().with_binary().parse_size(text.trim());
    bytes.ok().filter(|&bytes| bytes > 0).ok_or("expected a size above zero, such as 512M or 2GiB")
}

/// Parses a duration such as `200ms`, `30s` or `5m`.
pub fn duration(text: &str) -> Result<Duration, &'static str> {
    // To humantime `5M` is five months.
    let parsed = humantime::parse_duration(&text.trim().to_lowercase()).ok();
    let sensible = Duration::from_millis(1)..=Duration::from_secs(366 * 24 * 3600);
    parsed
        .filter(|it| sensible.contains(it))
        .ok_or("expected a time from 1ms to a year, such as 200ms, 30s or 5m")
}

/// Checks that a file to be written much later has somewhere to go, and pins it against `chdir`.
pub fn output_path(path: PathBuf) -> Result<PathBuf, String> {
    let path = std::path::absolute(path).map_err(|error| error.to_string())?;
    match path.parent() {
        _ if path.is_dir() => Err("it is a directory".into()),
        Some(parent) if !parent.is_dir() => Err(format!("there is no directory {}", parent.display())),
        _ => Ok(path),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_count_in_powers_of_two_whatever_their_case() {
        for (text, bytes) in [("4096", 4096), ("512M", 512 << 20), (" 2gib\r", 2 << 30), ("1.5 Gi", 3 << 29)]
        {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
    }

    #[test]
    fn a_duration_needs_a_unit_and_a_sensible_length() {
        for (text, milliseconds) in
            [("200ms", 200), (" 30S\r", 30_000), ("5M", 300_000), ("1.5s", 1500), ("1m30s", 90_000)]
        {
            assert_eq!(duration(text), Ok(Duration::from_millis(milliseconds)), "{text}");
        }
        for text in ["", "30", "0", "0s", "-1s", "s", "5 parsecs", "1ns", "999999999999999h"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn what_is_not_a_size_is_refused() {
        for text in ["", "M", "0", "-1", "12X", "1MM", "99999999999T", "5é"] {
            assert!(size(text).is_err(), "{text}");
        }
    }
}
