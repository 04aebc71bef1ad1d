//! Giving memory back. Whatever the reason, it goes one way: `chunk.rs`, asked for so many bytes.

mod batch;
mod chunk;
mod goal;
mod huge;
mod period;
mod reasons;
mod spans;
