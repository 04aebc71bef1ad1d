//! Giving memory back. Whatever the reason, it goes one way: `chunk.rs`, asked for so many bytes.

mod chunk;
mod goal;
mod period;
mod reasons;
mod spans;
