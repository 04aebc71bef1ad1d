//! Reports, and what can be told from them. `docs/report-format.md` gives the meaning of each field.

pub mod file;
pub mod growth;
pub mod holders;
mod identity;
pub mod leaks;
mod model;
pub mod sites;
mod timeline;
pub mod verdict;

pub use identity::Identity;
pub use model::*;
pub use timeline::Timeline;
