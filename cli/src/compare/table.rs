//! The results as a person reads them: a table, the verdict, and anything that went wrong.

use console::{Alignment, measure_text_width, pad_str, style};

use super::allocator::SYSTEM;
use super::results::{Measure, Results, Row};
use super::statistics::Summary;

const TIME: Measure = |costs| &costs.seconds;
const MEMORY: Measure = |costs| &costs.peak_rss_bytes;
const MIB: f64 = (1 << 20) as f64;

pub fn render(results: &Results) -> String {
    let header = ["", "time", "min … max", "ratio", "peak RSS", "ratio", "faults"];
    let mut cells = vec![header.map(|title| style(title).bold().to_string()).to_vec()];
    cells.extend(results.allocators.iter().map(|row| row_cells(results, row)));

    let mut lines = align(&cells);
    lines.push(String::new());
    if results.runs == 1 {
        lines.push("One run cannot tell a difference from noise; raise -n for a verdict.".into());
    } else {
        lines.extend(verdict(results, "Fastest", "time", &results.fastest, TIME));
        lines.extend(verdict(results, "Leanest", "peak RSS", &results.leanest, MEMORY));
    }
    lines.extend(results.allocators.iter().filter_map(complaint));
    if !results.output_checked {
        lines.push("The output varies on the system allocator too, so it was not compared.".into());
    }
    lines.join("\n") + "\n"
}

fn row_cells(results: &Results, row: &Row) -> Vec<String> {
    let name = if row.is_flagged() { style(&row.name).red() } else { style(&row.name).cyan() }.to_string();
    let Some(costs) = &row.costs else { return vec![name, style("failed").red().to_string()] };
    // One unit for the whole column, chosen by the system's time.
    let brief = results.mean(SYSTEM, TIME).is_some_and(|seconds| seconds < 1.0);
    let (unit, per_unit, places) = if brief { (" ms", 1e-3, 1) } else { (" s", 1.0, 3) };
    let ratio = |measure: Measure, leaders: &[String]| {
        let Some(system) = results.mean(SYSTEM, measure) else { return String::new() };
        let text = style(format!("{:.2}×", measure(costs).mean / system));
        let leads = leaders.contains(&row.name) && leaders.len() < sound_count(results);
        if leads { text.green().bold() } else { text }.to_string()
    };
    vec![
        name,
        spread(&costs.seconds, per_unit, places, unit),
        format!("{:.places$} … {:.places$}", costs.seconds.min / per_unit, costs.seconds.max / per_unit),
        ratio(TIME, &results.fastest),
        spread(&costs.peak_rss_bytes, MIB, 1, " MiB"),
        ratio(MEMORY, &results.leanest),
        spread(&costs.faults, 1.0, 0, ""),
    ]
}

fn spread(summary: &Summary, per_unit: f64, places: usize, unit: &str) -> String {
    let deviation = summary.deviation.map(|deviation| format!(" ± {:.places$}", deviation / per_unit));
    format!("{:.places$}{unit}{}", summary.mean / per_unit, deviation.unwrap_or_default())
}

/// Names go to the left and figures to the right, with each column's `±` signs in line.
fn align(cells: &[Vec<String>]) -> Vec<String> {
    let mut lines = vec![String::new(); cells.len()];
    for column in 0..cells[0].len() {
        let texts = || cells.iter().map(|row| row.get(column).map_or("", String::as_str));
        let deviation_width = texts().filter_map(|text| Some(text.split_once(" ± ")?.1.len())).max();
        let texts: Vec<_> = texts()
            .map(|text| match (text.split_once(" ± "), deviation_width) {
                (Some((mean, deviation)), Some(width)) => format!("{mean} ± {deviation:>width$}"),
                _ => text.to_owned(),
            })
            .collect();
        let width = texts.iter().map(|text| measure_text_width(text)).max().unwrap_or(0);
        let side = if column == 0 { Alignment::Left } else { Alignment::Right };
        for (line, text) in lines.iter_mut().zip(&texts) {
            *line += &format!("  {}", pad_str(text, width, side, None));
        }
    }
    lines.iter().map(|line| line.trim_end().to_owned()).collect()
}

fn sound_count(results: &Results) -> usize {
    results.allocators.iter().filter(|row| !row.is_flagged()).count()
}

fn verdict(
    results: &Results,
    title: &str,
    what: &str,
    leaders: &[String],
    measure: Measure,
) -> Option<String> {
    let (title, sound) = (style(title).bold(), sound_count(results));
    let (best, tied) = leaders.split_first().filter(|_| sound > 1)?;
    if leaders.len() == sound {
        return Some(format!("{title}: no winner; the differences in {what} are noise."));
    }
    let mut line = format!("{title}: {}", style(best).green().bold());
    if let Some(system) = results.mean(SYSTEM, measure).filter(|_| best != SYSTEM) {
        line += &format!(", at {:.2}× the system allocator's {what}", results.mean(best, measure)? / system);
    }
    if !tied.is_empty() {
        line += &format!("; its lead over {} is noise", tied.join(", "));
    }
    Some(line + ".")
}

fn complaint(row: &Row) -> Option<String> {
    let name = &row.name;
    let text = match (&row.failure, row.output_differs, &row.stderr) {
        (Some(ending), ..) => style(format!("{name} failed ({ending})")).red(),
        (_, true, _) => style(format!("{name}: the output differs from the system allocator's")).red(),
        (.., Some(line)) => style(format!("{name} wrote to stderr: {line}")).yellow(),
        _ => return None,
    };
    Some(text.to_string())
}
