//! What has been seen written, which decides where huge pages go.

mod evidence;

pub use evidence::{Evidence, Verdict, is_written};
