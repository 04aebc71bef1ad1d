//! An SVG plot of time against memory, with one panel for each set of workloads.

use crate::results::{self, BASELINE, Row, STRATEGIES};
use crate::workloads::Set;

const PANEL_WIDTH: f64 = 460.0;
const HEIGHT: f64 = 400.0;

/// The edges of a panel's plotting area.
const LEFT: f64 = 62.0;
const RIGHT: f64 = PANEL_WIDTH - 18.0;
const TOP: f64 = 40.0;
const BOTTOM: f64 = HEIGHT - 52.0;

const OURS: &str = "#c2410c";
const PEERS: &str = "#1d4e89";

pub fn svg(rows: &[Row]) -> String {
    let panels: Vec<_> = Set::BOTH.into_iter().filter_map(|set| panel(rows, set)).collect();
    let width = PANEL_WIDTH * panels.len() as f64;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} {HEIGHT}' width='{width}' \
         font-family='sans-serif' font-size='12' fill='#333'>\n\
         <title>Time against peak RSS, as multiples of glibc's</title>\n\
         <rect width='100%' height='100%' fill='white'/>\n"
    );
    for (index, panel) in panels.iter().enumerate() {
        svg += &format!("<g transform='translate({})'>\n{panel}</g>\n", PANEL_WIDTH * index as f64);
    }
    svg + "</svg>\n"
}

fn panel(rows: &[Row], set: Set) -> Option<String> {
    let points =
        results::allocators(rows).map(|name| Some((name, results::mean_ratios(rows, set, name, BASELINE)?)));
    let points = points.collect::<Option<Vec<_>>>()?;
    let time = Axis::around(points.iter().map(|(_, ratios)| ratios.0), BOTTOM, TOP);
    let memory = Axis::around(points.iter().map(|(_, ratios)| ratios.1), LEFT, RIGHT);

    let count = rows.iter().filter(|row| row.set == set).count();
    let (centre, middle) = ((LEFT + RIGHT) / 2.0, (TOP + BOTTOM) / 2.0);
    let mut svg = format!(
        "<g text-anchor='middle'>\n\
         <text x='{centre}' y='24' font-size='14' font-weight='bold'>{count} {} workloads, geometric mean</text>\n\
         <text x='{centre}' y='{}'>peak RSS ÷ glibc's (left is leaner)</text>\n\
         <text transform='translate(18 {middle}) rotate(-90)'>time ÷ glibc's (lower is faster)</text>\n",
        set.name(),
        HEIGHT - 14.0
    );
    for (value, x) in memory.ticks() {
        svg += &format!("<path d='M{x:.1} {TOP}V{BOTTOM}' stroke='#e4e4e4'/>");
        svg += &format!("<text x='{x:.1}' y='{}'>{value:.1}</text>\n", BOTTOM + 17.0);
    }
    for (value, y) in time.ticks() {
        svg += &format!("<path d='M{LEFT} {y:.1}H{RIGHT}' stroke='#e4e4e4'/>");
        svg += &format!("<text x='{}' y='{:.1}'>{value:.1}</text>\n", LEFT - 17.0, y + 4.0);
    }
    svg += "</g>\n";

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
    Some(svg)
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

    fn ticks(&self) -> impl Iterator<Item = (f64, f64)> {
        let values = (self.first as u32..=self.last as u32).map(|index| f64::from(index) * self.step);
        values.map(|value| (value, self.place(value)))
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
