//! Giving memory back: when, and the sweeps through the spans.

mod period;
mod spans;
