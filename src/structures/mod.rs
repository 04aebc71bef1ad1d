//! The allocation algorithms, as safe Rust over offsets and storage that the caller gives.
