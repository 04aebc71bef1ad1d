//! Reports, and what can be told from them. `docs/report-format.md` gives the meaning of each field.

pub mod file;
pub mod growth;
mod model;
pub mod sites;
mod timeline;
pub mod verdict;

pub use model::*;
pub use timeline::Timeline;
