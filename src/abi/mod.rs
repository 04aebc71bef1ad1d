//! What the library exports. Each function checks its arguments and makes one call down.

#[cfg(all(feature = "c-abi", not(test)))]
mod c;
#[cfg(all(feature = "c-abi", not(test)))]
mod courses;
#[cfg(all(feature = "c-abi", not(test)))]
mod cxx;
mod global;
#[cfg(all(feature = "c-abi", not(test)))]
mod mallinfo;
#[cfg(all(feature = "c-abi", not(test)))]
mod polymalloc;

pub use global::Polymalloc;
