//! How often to sample: finely in a quiet process, and in a busy one no more than it can afford.

/// Each sample runs up a debt of one millisecond, which time pays off. So a process settles at no more than a
/// thousand samples a second, each of a few microseconds. The period doubles with each this much debt.
const DEBT_TO_DOUBLE: u64 = 512;
/// A process that has no debt shows a leak of a few kilobytes. The first samples of a burst leave that fast.
pub const SHORTEST_PERIOD: usize = 2 << 10;
const FIRST_PLATEAU: usize = 32 << 10;
const PERIOD_PER_DEBT: usize = 512;
/// A live sample takes room in the tables, so they grow only with the square root of the heap.
const PERIOD_PER_LIVE_SAMPLE: usize = 128;

/// The mean bytes between samples.
pub fn period(debt_ms: u64, live_samples: usize) -> usize {
    let for_time =
        (debt_ms as usize * PERIOD_PER_DEBT).min(FIRST_PLATEAU) << (debt_ms / DEBT_TO_DOUBLE).min(20);
    // A power of two changes seldom, and every thread reads it.
    1 << for_time.max(live_samples * PERIOD_PER_LIVE_SAMPLE).max(SHORTEST_PERIOD).ilog2()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_rate_of_allocation_settles_at_a_thousand_samples_a_second_or_fewer() {
        for bytes_per_ms in [100.0, 1e4, 1e6, 1e9] {
            let (mut debt, mut late_samples) = (0.0f64, 0.0);
            for step in 0..2_000_000 {
                let samples = bytes_per_ms / 100.0 / period(debt as u64, 0) as f64;
                debt = (debt + samples - 0.01).max(0.0);
                late_samples += if step >= 1_000_000 { samples } else { 0.0 };
            }
            let expected = (1e4 * bytes_per_ms / SHORTEST_PERIOD as f64).min(1e4);
            assert!((late_samples / expected - 1.0).abs() < 0.02, "{bytes_per_ms}: {late_samples}");
        }
    }
}
