//! A drop-in `malloc` for Linux.

pub mod structures;
