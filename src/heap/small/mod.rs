//! Small blocks. They lie in spans, and a span's bitmap is the only list of those that are free.
//!
//! Every span has an *owner*, which at most one thread holds at a time. That thread takes blocks through a cursor
//! or from a stack, and frees them, with no lock. Any other thread frees with one atomic instruction. The owner's
//! lock guards only which span is on which list.

mod bitmap;
mod cursor;
mod flush;
mod lists;
mod locked;
mod owner;
mod owners;
mod refill;
mod span;
mod stacks;
mod supply;
mod vacancies;

pub use bitmap::{OwnerId, Tag};
pub use locked::Locked;
pub use owner::{Errand, Owner};
pub use owners::{COMMON, FIRST_HELD, Owners, SAMPLED};
pub use span::{Span, State};
pub use supply::Supply;
