//! The settings parser. The first byte picks a variable, and the rest is its value.

#![no_main]

use polymalloc::config::{Settings, parse_size};

const KEYWORDS_AND_NUMBERS: [&str; 6] = ["STRATEGY", "CHECK", "LIMIT", "THP", "PURGE_MS", "STATS"];

fn entry(name: &str, value: &[u8]) -> Vec<u8> {
    [b"POLYMALLOC_", name.as_bytes(), b"=", value].concat()
}

fn parse(entry: &[u8]) -> (Settings<'_>, Vec<String>) {
    let mut complaints = Vec::new();
    (Settings::parse([entry].into_iter(), |bad| complaints.push(bad.to_string())), complaints)
}

/// A size by other means: the standard library's floating point.
fn approximate_size(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?.trim().to_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let power = "bkmgt".find(unit.chars().next().unwrap_or('b'))?;
    Some(number.trim().parse::<f64>().ok()? * 1024f64.powi(power as i32))
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [pick, value @ ..] = input else { return };
    // Any name at all, and any path, must at least be survived.
    parse(&[b"POLYMALLOC_", value].concat());
    let path = Some(value).filter(|value| !value.trim_ascii().is_empty());
    assert_eq!(parse(&entry("REPORT", value)), (Settings { report: path, ..Settings::default() }, vec![]));

    let name = KEYWORDS_AND_NUMBERS[usize::from(*pick) % KEYWORDS_AND_NUMBERS.len()];
    let (plain, padded) =
        (entry(name, value), entry(name, &[b" ", &*value.to_ascii_uppercase(), b" \r"].concat()));
    let ((settings, complaints), (same, same_complaints)) = (parse(&plain), parse(&padded));
    assert_eq!((settings, complaints.len()), (same, same_complaints.len()), "case and spaces do not matter");
    for complaint in complaints {
        assert_eq!(settings, Settings::default(), "a bad value changes nothing");
        assert!(complaint.starts_with(&format!("POLYMALLOC_{name}: ")) && complaint.ends_with("the default"));
        assert!(complaint.len() < 500 && !complaint.contains(char::is_control), "it fits on one line");
    }

    if let Some(size) = parse_size(value) {
        let expected = approximate_size(value).expect("a size is a number and a unit");
        assert!((size as f64 - expected).abs() <= 1.0 + expected * 1e-12, "{size} is not {expected}");
        assert_eq!(parse_size(size.to_string().as_bytes()), Some(size));
    }
});
