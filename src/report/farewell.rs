//! What a process tells `run --leaks` at its exit, and where.

use crate::host::exit::Caller;

/// The value of `POLYMALLOC_LEAKS` is these two, one after the other.
#[derive(Clone, Copy)]
pub struct Meeting {
    /// The name of an abstract socket. Anyone can list those.
    pub socket: [u8; 32],
    /// So this shows that a process is one of the program's.
    pub secret: [u8; 16],
}

impl Meeting {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let (&socket, secret) = text.split_first_chunk()?;
        Some(Self { socket, secret: secret.try_into().ok()? })
    }
}

/// It has no padding, and any bytes are a valid value.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Farewell {
    pub secret: [u8; 16],
    /// Which copy of the library speaks.
    pub heap: usize,
    /// The process and its thread that called `exit`, as it numbers them.
    pub process: usize,
    pub thread: usize,
    pub thread_pointer: usize,
    pub caller: Caller,
}

impl Farewell {
    pub const BYTES: usize = size_of::<Self>();

    pub fn as_bytes(&self) -> &[u8; Self::BYTES] {
        // SAFETY: it has no padding.
        unsafe { &*std::ptr::from_ref(self).cast() }
    }

    pub fn from_bytes(bytes: [u8; Self::BYTES]) -> Self {
        // SAFETY: any bytes are a valid value.
        unsafe { std::mem::transmute(bytes) }
    }
}
