//! Puts a report, the style sheet and the scripts that draw it into one HTML file.

use anyhow::Result;

use super::report::Report;

const SCRIPT: &str = concat!(
    include_str!("assets/text.js"),
    include_str!("assets/layout.js"),
    include_str!("assets/map.js"),
    include_str!("assets/page.js"),
);

pub fn render(report: &Report) -> Result<String> {
    // Only `<` can end a script element or open a comment in it. In JSON it occurs only inside
    // strings, where the escape means the same.
    let data = serde_json::to_string(report)?.replace('<', "\\u003c");
    // The report goes in last, so that nothing in it is taken for a slot.
    Ok(include_str!("assets/page.html")
        .replacen("/*STYLE*/", include_str!("assets/page.css"), 1)
        .replacen("/*SCRIPT*/", SCRIPT, 1)
        .replacen("/*REPORT*/", &data, 1))
}
