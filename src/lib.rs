//! A drop-in `malloc` for Linux.

pub mod classic;
pub mod arena;
pub mod config;
pub mod fault;
pub mod os;
pub mod strategy;
pub mod structures;
