//! SVG plots: time against memory for a set of workloads, and memory over time.

use crate::results::{self, Row, STRATEGIES};

const PANEL_WIDTH: f64 = 460.0;
const HEIGHT: f64 = 400.0;

/// The edges of a panel's plotting area.
const LEFT: f64 = 62.0;
const RIGHT: f64 = PANEL_WIDTH - 18.0;
const TOP: f64 = 40.0;
const BOTTOM: f64 = HEIGHT - 52.0;

const OURS: &str = "#c2410c";
const PEERS: &str = "#1d4e89";

/// For lines, which must be told apart. Ours take the warm colours.
const OUR_LINES: [&str; 4] = [OURS, "#d97706", "#be185d", "#854d0e"];
const PEER_LINES: [&str; 5] = ["#111", PEERS, "#0d9488", "#7c3aed", "#65a30d"];

/// How much longer than the runs the time axis is.
const ROOM_FOR_NAMES: f64 = 1.1;

/// An allocator's name, and its resident MiB at each of many seconds.
pub type Curve<'a> = (&'a str, &'a [(f64, f64)]);

pub fn svg(title: &str, panels: &[String]) -> String {
    let width = PANEL_WIDTH * panels.len() as f64;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} {HEIGHT}' width='{width}' \
         font-family='sans-serif' font-size='12' fill='#333'>\n\
         <title>{title}</title>\n\
         <rect width='100%' height='100%' fill='white'/>\n"
    );
    for (index, panel) in panels.iter().enumerate() {
        svg += &format!("<g transform='translate({})'>\n{panel}</g>\n", PANEL_WIDTH * index as f64);
    }
    svg + "</svg>\n"
}

/// A panel's heading, grid and axes.
fn frame(heading: &str, (across, x_title): (&Axis, &str), (up, y_title): (&Axis, &str)) -> String {
    let (centre, middle) = ((LEFT + RIGHT) / 2.0, (TOP + BOTTOM) / 2.0);
    let mut svg = format!(
        "<g text-anchor='middle'>\n\
         <text x='{centre}' y='24' font-size='14' font-weight='bold'>{heading}</text>\n\
         <text x='{centre}' y='{}'>{x_title}</text>\n\
         <text transform='translate(18 {middle}) rotate(-90)'>{y_title}</text>\n",
        HEIGHT - 14.0
    );
    for (value, x) in across.ticks() {
        svg += &format!("<path d='M{x:.1} {TOP}V{BOTTOM}' stroke='#e4e4e4'/>");
        svg += &format!("<text x='{x:.1}' y='{}'>{value}</text>\n", BOTTOM + 17.0);
    }
    for (value, y) in up.ticks() {
        svg += &format!("<path d='M{LEFT} {y:.1}H{RIGHT}' stroke='#e4e4e4'/>");
        svg += &format!("<text x='{}' y='{:.1}'>{value}</text>\n", LEFT - 17.0, y + 4.0);
    }
    svg + "</g>\n"
}

/// A panel with a line for each allocator, named where it ends.
pub fn over_time(heading: &str, curves: &[Curve]) -> String {
    let samples = || curves.iter().flat_map(|curve| curve.1).chain(&[(0.0, 0.0)]);
    let time = Axis::around(samples().map(|sample| sample.0 * ROOM_FOR_NAMES), LEFT, RIGHT);
    let memory = Axis::around(samples().map(|sample| sample.1), BOTTOM, TOP);
    let mut svg = frame(heading, (&time, "seconds"), (&memory, "MiB resident"));

    let place = |&(second, size): &(f64, f64)| (time.place(second), memory.place(size));
    let end = |&(name, samples): &_| {
        let (x, y) = place(<[_]>::last(samples).unwrap_or(&(0.0, 0.0)));
        (name, x, y.min(BOTTOM - Area::HEIGHT))
    };
    let ends: Vec<_> = curves.iter().map(end).collect();
    let (mut ours, mut peers) = (OUR_LINES.iter(), PEER_LINES.iter());
    for ((name, samples), label) in curves.iter().zip(labels(&ends)) {
        let (colour, width) = if STRATEGIES.contains(name) { (ours.next(), 2) } else { (peers.next(), 1) };
        let colour = colour.unwrap_or(&PEERS);
        let points: String = samples.iter().map(place).map(|(x, y)| format!("{x:.0},{y:.0} ")).collect();
        svg += &format!(
            "<polyline points='{points}' fill='none' stroke='{colour}' stroke-width='{width}'/>\
             <text x='{:.1}' y='{:.1}' fill='{colour}'>{name}</text>\n",
            label.x,
            label.y + 11.0
        );
    }
    svg
}

/// A panel with a dot for each allocator.
pub fn time_against_memory(set: &str, rows: &[Row]) -> String {
    let baseline = results::baseline(rows);
    let points = results::allocators(rows)
        .filter_map(|name| Some((name, results::mean_ratios(rows, name, baseline)?)));
    let points: Vec<_> = points.collect();
    let time = Axis::around(points.iter().map(|(_, ratios)| ratios.0), BOTTOM, TOP);
    let memory = Axis::around(points.iter().map(|(_, ratios)| ratios.1), LEFT, RIGHT);
    let mut svg = frame(
        &format!("The {set} set, geometric mean of {}", rows.len()),
        (&memory, &format!("peak RSS ÷ {baseline}'s (left is leaner)")),
        (&time, &format!("time ÷ {baseline}'s (lower is faster)")),
    );

    let dots: Vec<_> = points.iter().map(|&(name, (t, m))| (name, memory.place(m), time.place(t))).collect();
    for (&(name, x, y), label) in dots.iter().zip(labels(&dots)) {
        let colour = if STRATEGIES.contains(&name) { OURS } else { PEERS };
        let (end_x, end_y) =
            (x.clamp(label.x, label.x + label.width), y.clamp(label.y, label.y + Area::HEIGHT));
        svg += &format!(
            "<g fill='{colour}'><path d='M{x:.1} {y:.1}L{end_x:.1} {end_y:.1}' stroke='{colour}' stroke-width='.6'/>\
             <circle cx='{x:.1}' cy='{y:.1}' r='4.5' stroke='white'/>\
             <text x='{:.1}' y='{:.1}' text-anchor='middle'>{name}</text></g>\n",
            label.x + label.width / 2.0,
            label.y + 11.0
        );
    }
    svg
}

/// A linear scale over whole steps, from one pixel position to another.
struct Axis {
    step: f64,
    first: f64,
    last: f64,
    from: f64,
    to: f64,
}

impl Axis {
    fn around(values: impl Iterator<Item = f64>, from: f64, to: f64) -> Self {
        let (low, high) =
            values.fold((1.0f64, 1.0f64), |(low, high), value| (low.min(value), high.max(value)));
        let mut steps = (-1..).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10f64.powi(power)));
        let step = steps.find(|step| high - low <= 7.0 * step).expect("steps grow without end");
        Self { step, first: (low / step - 0.3).floor().max(0.0), last: (high / step + 0.3).ceil(), from, to }
    }

    fn place(&self, value: f64) -> f64 {
        self.from + (self.to - self.from) * (value / self.step - self.first) / (self.last - self.first)
    }

    fn ticks(&self) -> impl Iterator<Item = (String, f64)> {
        let values = (self.first as u32..=self.last as u32).map(|index| f64::from(index) * self.step);
        let places = usize::from(self.step < 1.0);
        values.map(move |value| (format!("{value:.places$}"), self.place(value)))
    }
}

/// The space taken by a dot or a label, from its top left corner.
#[derive(Clone, Copy)]
struct Area {
    x: f64,
    y: f64,
    width: f64,
}

impl Area {
    const HEIGHT: f64 = 14.0;

    fn overlaps(&self, other: &Self) -> bool {
        self.x < other.x + other.width
            && other.x < self.x + self.width
            && (self.y - other.y).abs() < Self::HEIGHT
    }
}

/// Puts each name in the nearest free place to the right or left of its dot.
fn labels(dots: &[(&str, f64, f64)]) -> Vec<Area> {
    let mut taken: Vec<_> =
        dots.iter().map(|&(_, x, y)| Area { x: x - 5.0, y: y - 7.0, width: 10.0 }).collect();
    for &(name, x, y) in dots {
        let width = 7.0 * name.len() as f64 + 4.0;
        let rises = (0..HEIGHT as i32).step_by(5).flat_map(|rise| [rise, -rise]);
        let mut places = rises.flat_map(|rise| {
            [x + 7.0, x - 7.0 - width].map(|x| Area { x, y: y - 7.0 - f64::from(rise), width })
        });
        let inside = |area: &Area| {
            area.x >= LEFT && area.x + width <= PANEL_WIDTH && (TOP..BOTTOM - Area::HEIGHT).contains(&area.y)
        };
        let free = places.find(|area| inside(area) && !taken.iter().any(|other| other.overlaps(area)));
        taken.push(free.unwrap_or(Area { x, y, width }));
    }
    taken.split_off(dots.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_axis_holds_every_value_in_a_few_ticks() {
        for values in [[1.0, 1.0], [0.31, 0.9], [0.01, 1.46], [0.9, 250.0]] {
            let axis = Axis::around(values.into_iter(), 0.0, 100.0);
            assert!(values.iter().all(|&value| (0.0..=100.0).contains(&axis.place(value))), "{values:?}");
            assert!((2..=10).contains(&axis.ticks().count()), "{values:?}");
        }
    }

    #[test]
    fn labels_of_dots_in_one_spot_do_not_overlap() {
        let placed = labels(&[("mimalloc", RIGHT, BOTTOM); 9]);
        for (index, label) in placed.iter().enumerate() {
            assert!(placed[..index].iter().all(|other| !other.overlaps(label)), "label {index}");
        }
    }
}
