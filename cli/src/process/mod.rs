//! Reads the heap of a running process from outside, with the rights of a debugger.
//!
//! The process runs on meanwhile, and may be hostile. All that is read from it is checked.

mod anchor;
mod memory;
mod reader;
mod refusal;
mod request;
mod residency;
mod status;

pub use reader::Process;
pub use refusal::Refusal;
pub use request::Request;
pub use status::{Status, descendants};
