//! Which call must release a block.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// From `malloc`, while `new` could not be told from it.
    Unknown,
    Malloc,
    New,
    NewArray,
}

impl Family {
    pub(super) const ALL: [Self; 4] = [Self::Unknown, Self::Malloc, Self::New, Self::NewArray];

    fn names(self) -> [&'static str; 2] {
        match self {
            Self::Unknown | Self::Malloc => ["malloc", "free"],
            Self::New => ["new", "delete"],
            Self::NewArray => ["new[]", "delete[]"],
        }
    }
}

/// What the call that releases a block says about it.
#[derive(Clone, Copy)]
pub struct Release {
    pub family: Family,
    pub size: Option<usize>,
    pub align: Option<usize>,
}

impl Release {
    pub const FREE: Self = Self { family: Family::Malloc, size: None, align: None };
}

#[derive(Clone, Copy)]
pub enum Mismatch {
    Family { allocated: Family, released: Family },
    Size(usize),
    Alignment,
}

impl Mismatch {
    /// Below 32. Each kind is warned of once.
    pub fn kind(self) -> u32 {
        match self {
            Self::Family { allocated, released } => 4 * allocated as u32 + released as u32,
            Self::Size(_) => 16,
            Self::Alignment => 17,
        }
    }
}

impl fmt::Display for Mismatch {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Family { allocated, released } => {
                write!(out, "mismatched {} of a block from {}", released.names()[1], allocated.names()[0])
            }
            Self::Size(size) => write!(out, "mismatched size of {size} bytes"),
            Self::Alignment => write!(out, "mismatched alignment"),
        }
    }
}
