//! Summaries of samples, and telling a difference from noise.

use serde::Serialize;
use statrs::distribution::{ContinuousCDF, StudentsT};
use statrs::statistics::{Data, Median, Statistics};

/// The accepted chance of naming a winner among allocators that are all alike.
const FALSE_ALARMS: f64 = 0.05;

/// A smaller difference is not worth a verdict, however steady the samples are.
const LEAST_RATIO: f64 = 1.01;

/// The unit in which the kernel reports processor time, in seconds.
const RESOLUTION: f64 = 1e-6;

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

/// Finite even where the kernel counts whole ticks, and charges a brief run nothing.
pub fn time_ratio(seconds: f64, baseline_seconds: f64) -> f64 {
    seconds.max(RESOLUTION) / baseline_seconds.max(RESOLUTION)
}

/// Picks the figure that stands for a summary.
pub type Centre = fn(&Summary) -> f64;
pub const MEAN: Centre = |summary| summary.mean;
pub const MEDIAN: Centre = |summary| summary.median;

/// The index of the lowest centre, followed by those that cannot be told from it, lowest first.
pub fn leaders(field: &[&Summary], centre: Centre) -> Vec<usize> {
    let mut order: Vec<_> = (0..field.len()).collect();
    order.sort_by(|&a, &b| centre(field[a]).total_cmp(&centre(field[b])));
    let Some(best) = order.first().map(|&index| field[index]) else { return order };
    // The best was picked after the fact, so every pair has had its chance to differ by luck.
    let pairs = (field.len() * (field.len() - 1) / 2) as f64;
    order.retain(|&index| {
        let rival = field[index];
        centre(rival) < centre(best) * LEAST_RATIO
            || best.p_value(rival).is_none_or(|p| p * pairs > FALSE_ALARMS)
    });
    order
}

#[cfg(test)]
mod tests {
    use super::*;

    fn leaders_of(field: &[&[f64]]) -> Vec<usize> {
        let field: Vec<_> = field.iter().map(|samples| Summary::of(samples.to_vec())).collect();
        leaders(&field.iter().collect::<Vec<_>>(), MEAN)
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
    fn a_ratio_of_times_is_finite_even_for_a_run_that_was_charged_nothing() {
        assert_eq!((time_ratio(3.0, 2.0), time_ratio(0.0, 0.0)), (1.5, 1.0));
        assert!(time_ratio(0.01, 0.0).is_finite() && time_ratio(0.0, 0.01) > 0.0);
    }

    #[test]
    fn ratios_are_ranked_by_their_median_and_tested_against_a_constant_baseline() {
        let against_baseline =
            |ratios: [f64; 4]| leaders(&[&Summary::of(vec![1.0; 4]), &Summary::of(ratios.to_vec())], MEDIAN);
        assert_eq!(against_baseline([0.97, 0.98, 0.97, 0.975]), [1]);
        assert_eq!(against_baseline([0.97, 0.98, 0.97, 1.5]), [1, 0]);
        assert_eq!(against_baseline([1.03, 1.02, 1.03, 1.025]), [0]);
    }

    #[test]
    fn one_run_proves_nothing() {
        assert_eq!(leaders_of(&[&[9.0], &[1.0]]), [1, 0]);
    }

    #[test]
    fn equal_allocators_are_seldom_told_apart() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut noisy = || Summary::of((0..10).map(|_| 1.0 + random.f64() + random.f64()).collect());
        let alarms =
            (0..1000).filter(|_| leaders(&[(); 5].map(|()| noisy()).each_ref(), MEAN).len() < 5).count();
        assert!(alarms <= 50, "{alarms} false alarms in 1000");
    }
}
