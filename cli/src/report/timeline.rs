//! The totals over time, in bounded room however long the program runs.

use super::model::Point;

const MOST_POINTS: usize = 1000;

/// Evenly spaced points, and then the newest.
#[derive(Default)]
pub struct Timeline {
    points: Vec<Point>,
    /// How many have been pushed.
    seen: u64,
    /// One in two to the power of this is kept.
    thinned: u32,
}

impl Timeline {
    pub fn push(&mut self, point: Point) {
        if self.seen > 0 && (self.seen - 1).trailing_zeros() < self.thinned {
            self.points.pop();
        }
        if self.points.len() == MOST_POINTS {
            self.points = self.points.iter().step_by(2).copied().collect();
            self.thinned += 1;
        }
        self.points.push(point);
        self.seen += 1;
    }

    pub fn points(&self) -> &[Point] {
        &self.points
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_the_first_point_the_newest_and_even_steps_between() {
        let mut timeline = Timeline::default();
        for now in 0..9000 {
            timeline.push(Point { elapsed_ms: now, ..Point::default() });
            let times: Vec<_> = timeline.points().iter().map(|point| point.elapsed_ms).collect();
            let step = times.get(1).map_or(1, |&second| second as usize);
            assert_eq!(times, (0..now).step_by(step).chain([now]).collect::<Vec<_>>());
            assert!(((now as usize).min(MOST_POINTS / 2)..=MOST_POINTS).contains(&times.len()));
        }
    }
}
