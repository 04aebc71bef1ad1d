//! The program or a shared library, read from its own ELF tables.
//!
//! Only the program headers are taken on trust. Every other address is looked up in the readable segments that they
//! describe, and every table is a slice that ends with its segment. So a wrong entry finds nothing, and cannot fault.

mod image;
mod references;
mod symbols;
#[cfg(test)]
mod tests;

pub use image::Object;
pub use references::{Kind, Reference};
pub use symbols::{Definition, Name};
