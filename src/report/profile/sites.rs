//! Stacks, each with the amounts that it allocated, and their text for pprof.

use crate::os::mapped::{Bytes, MappedVec};
use crate::os::syscall::Errno;

/// A deeper stack loses its outermost calls.
pub const DEEPEST: usize = 128;
/// A report has this many sites at most: those that hold a smaller share are merged.
const MOST_REPORTED: u64 = 8192;

/// An estimate of what some samples stand for. A sample may stand for a block and a half.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Amount {
    pub bytes: u64,
    pub blocks: f64,
}

impl Amount {
    pub fn plus(self, other: Self) -> Self {
        Self { bytes: self.bytes.wrapping_add(other.bytes), blocks: self.blocks + other.blocks }
    }

    pub fn minus(self, other: Self) -> Self {
        Self { bytes: self.bytes.wrapping_sub(other.bytes), blocks: self.blocks - other.blocks }
    }

    pub fn whole_blocks(self) -> u64 {
        (self.blocks + 0.5) as u64
    }
}

/// One distinct stack: `depth` of the shared callers, from `first`. Any words are a valid value.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Site {
    pub(super) first: usize,
    pub(super) depth: usize,
    pub live: Amount,
    pub total: Amount,
    /// The latest round of sampling in which it allocated, and the part of `live` that is from then.
    pub round: u64,
    pub recent: Amount,
}

/// The callers of each site lie within `callers`.
#[derive(Default)]
pub struct Sites {
    pub(super) list: MappedVec<Site>,
    pub(super) callers: MappedVec<usize>,
}

impl Sites {
    /// Adds `site` with this stack, and returns its index.
    pub(super) fn push(&mut self, site: Site, stack: &[usize]) -> Result<usize, Errno> {
        let first = self.callers.len();
        self.callers.extend(stack)?;
        self.list.push(Site { first, depth: stack.len(), ..site }).map(|()| self.list.len() - 1)
    }

    pub(super) fn stack_of(&self, site: &Site) -> &[usize] {
        &self.callers[site.first..][..site.depth]
    }

    /// Each site, with an address inside each of its calls, innermost first.
    pub fn iter(&self) -> impl Iterator<Item = (&Site, &[usize])> {
        self.list.iter().map(|site| (site, self.stack_of(site)))
    }

    /// A copy for a report: the sites that hold something, from this round alone if one is given.
    pub fn holding(&self, round: Option<u64>) -> Result<Self, Errno> {
        let held = |site: &Site| match round {
            None => site.live,
            Some(round) if round == site.round => site.recent,
            Some(_) => Amount::default(),
        };
        let least = (self.sum(held).bytes / MOST_REPORTED).max(1);
        let (mut copy, mut kept, mut others) = (Self::default(), 0, Amount::default());
        let mut keep = |live, stack| copy.push(Site { live, total: live, ..Site::default() }, stack);
        for (site, stack) in self.iter() {
            if held(site).bytes >= least && kept < MOST_REPORTED {
                kept += 1;
                keep(held(site), stack)?;
            } else {
                others = others.plus(held(site));
            }
        }
        if others.bytes > 0 {
            keep(others, &[])?;
        }
        Ok(copy)
    }

    fn sum(&self, of: impl Fn(&Site) -> Amount) -> Amount {
        self.list.iter().map(of).fold(Amount::default(), Amount::plus)
    }

    /// Appends gperftools' heap profile text. The amounts are scaled already, so it names no sampling rate.
    /// `maps` is the text of the process's `/proc/PID/maps`.
    pub fn write_for_pprof(&self, text: &mut Bytes, maps: &[u8]) -> Result<(), Errno> {
        fn amounts(text: &mut Bytes, live: Amount, total: Amount) -> Result<(), Errno> {
            write!(
                text,
                "{}: {} [{}: {}] @",
                live.whole_blocks(),
                live.bytes,
                total.whole_blocks(),
                total.bytes
            )
        }
        text.extend(b"heap profile: ")?;
        amounts(text, self.sum(|site| site.live), self.sum(|site| site.total))?;
        text.extend(b" heapprofile\n")?;
        for (site, stack) in self.iter() {
            amounts(text, site.live, site.total)?;
            // pprof takes all but the first for return addresses, and steps back into the call itself.
            for (depth, pc) in stack.iter().enumerate() {
                write_address(text, pc.wrapping_add(usize::from(depth > 0)))?;
            }
            // A line without any address would be a syntax error.
            text.extend(if stack.is_empty() { b" 0x1\n" } else { b"\n" })?;
        }
        text.extend(b"\nMAPPED_LIBRARIES:\n")?;
        text.extend(maps)
    }
}

/// As `" {:#x}"` would. Addresses are nearly all of a profile, and `write!` takes longer over them than sampling did.
fn write_address(text: &mut Bytes, mut address: usize) -> Result<(), Errno> {
    let mut word = [0; " 0x".len() + 16];
    let word = &mut word[..4 + (address | 1).ilog2() as usize / 4];
    let (prefix, digits) = word.split_at_mut(3);
    prefix.copy_from_slice(b" 0x");
    for digit in digits.iter_mut().rev() {
        *digit = b"0123456789abcdef"[address % 16];
        address /= 16;
    }
    text.extend(word)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_of_any_length_is_written_in_hexadecimal() {
        for address in (0..64).flat_map(|bit| [1 << bit, (1 << bit) - 1, 0xfedc_ba98_7654_3210 >> bit]) {
            let mut text = Bytes::new();
            write_address(&mut text, address).unwrap();
            assert_eq!(str::from_utf8(&text).unwrap(), format!(" {address:#x}"));
        }
    }
}
