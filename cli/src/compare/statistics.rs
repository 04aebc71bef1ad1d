//! Summaries of samples, and telling a difference from noise.

use serde::Serialize;
use statrs::distribution::{ContinuousCDF, StudentsT};
use statrs::statistics::{Data, Median, Statistics};

/// The accepted chance of naming a winner among allocators that are all alike.
const FALSE_ALARMS: f64 = 0.05;

/// A smaller difference is not worth a verdict, however steady the samples are.
const LEAST_RATIO: f64 = 1.01;

#[derive(Serialize)]
pub struct Summary {
    pub mean: f64,
    /// None for a single sample.
    pub deviation: Option<f64>,
    pub median: f64,
    pub min: f64,
    pub max: f64,
    pub samples: Vec<f64>,
}

impl Summary {
    /// `samples` must not be empty.
    pub fn of(samples: Vec<f64>) -> Self {
        Self {
            mean: (&samples).mean(),
            deviation: (samples.len() > 1).then(|| (&samples).std_dev()),
            median: Data::new(samples.clone()).median(),
            min: Statistics::min(&samples),
            max: Statistics::max(&samples),
            samples,
        }
    }

    /// The chance of means this far apart if the true ones are equal, by Welch's t-test.
    fn p_value(&self, other: &Self) -> Option<f64> {
        let [n, m] = [self, other].map(|summary| summary.samples.len() as f64);
        let (a, b) = (self.deviation?.powi(2) / n, other.deviation?.powi(2) / m);
        if a + b == 0.0 {
            return Some(if self.mean == other.mean { 1.0 } else { 0.0 });
        }
        let freedom = (a + b).powi(2) / (a * a / (n - 1.0) + b * b / (m - 1.0));
        let t = (self.mean - other.mean).abs() / (a + b).sqrt();
        Some(2.0 * StudentsT::new(0.0, 1.0, freedom).ok()?.sf(t))
    }
}

/// The index of the lowest mean, followed by those that cannot be told from it, lowest first.
pub fn leaders(field: &[&Summary]) -> Vec<usize> {
    let mut order: Vec<_> = (0..field.len()).collect();
    order.sort_by(|&a, &b| field[a].mean.total_cmp(&field[b].mean));
    let Some(best) = order.first().map(|&index| field[index]) else { return order };
    // The best was picked after the fact, so every pair has had its chance to differ by luck.
    let pairs = (field.len() * (field.len() - 1) / 2) as f64;
    order.retain(|&index| {
        let rival = field[index];
        rival.mean < best.mean * LEAST_RATIO || best.p_value(rival).is_none_or(|p| p * pairs > FALSE_ALARMS)
    });
    order
}

#[cfg(test)]
mod tests {
    use super::*;

    fn leaders_of(field: &[&[f64]]) -> Vec<usize> {
        let field: Vec<_> = field.iter().map(|samples| Summary::of(samples.to_vec())).collect();
        leaders(&field.iter().collect::<Vec<_>>())
    }

    #[test]
    fn a_summary_has_the_sample_deviation_and_the_middle_of_an_even_count() {
        let summary = Summary::of(vec![9.0, 1.0, 3.0, 3.0, 2.0, 6.0]);
        assert_eq!((summary.median, summary.min, summary.max), (3.0, 1.0, 9.0));
        assert!((summary.mean - 4.0).abs() < 1e-12);
        assert!((summary.deviation.unwrap() - 8.8f64.sqrt()).abs() < 1e-12);
    }

    #[test]
    fn the_p_value_matches_the_closed_form_for_two_degrees_of_freedom() {
        let p = Summary::of(vec![0.0, 2.0]).p_value(&Summary::of(vec![4.0, 6.0])).unwrap();
        let t = 8f64.sqrt();
        assert!((p - (1.0 - t / (2.0 + t * t).sqrt())).abs() < 1e-9, "{p}");
    }

    #[test]
    fn a_clear_gap_has_one_winner_and_an_overlap_has_a_tie() {
        let (slow, fast, close) = ([2.0, 2.1, 1.9, 2.0], [1.0, 1.1, 0.9, 1.0], [1.1, 1.2, 0.9, 1.0]);
        assert_eq!(leaders_of(&[&slow, &fast]), [1]);
        assert_eq!(leaders_of(&[&slow, &close, &fast]), [2, 1]);
    }

    #[test]
    fn steady_samples_win_only_by_a_margin_that_matters() {
        assert_eq!(leaders_of(&[&[100.5, 100.5], &[100.0, 100.0], &[110.0, 110.0]]), [1, 0]);
    }

    #[test]
    fn one_run_proves_nothing() {
        assert_eq!(leaders_of(&[&[9.0], &[1.0]]), [1, 0]);
    }

    #[test]
    fn equal_allocators_are_seldom_told_apart() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut noisy = || Summary::of((0..10).map(|_| 1.0 + random.f64() + random.f64()).collect());
        let alarms = (0..1000).filter(|_| leaders(&[(); 5].map(|()| noisy()).each_ref()).len() < 5).count();
        assert!(alarms <= 50, "{alarms} false alarms in 1000");
    }
}
