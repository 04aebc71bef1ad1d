//! Looks up what an object exports, in its own hash table.

use std::ffi::CStr;
use std::{iter, mem};

use libc::Elf64_Sym;

use super::image::{Object, file_name};
use crate::os::process;

const DT_NEEDED: usize = 1;
const DT_HASH: usize = 4;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_SONAME: usize = 14;
const DT_GNU_HASH: usize = 0x6fff_fef5;

const STT_GNU_IFUNC: u8 = 10;

/// The name of a symbol, with the hash by which objects index it.
#[derive(Clone, Copy)]
pub struct Name<'a> {
    pub text: &'a [u8],
    pub hash: u32,
}

impl<'a> Name<'a> {
    pub const fn new(text: &'a [u8]) -> Self {
        let (mut hash, mut at) = (5381u32, 0);
        while at < text.len() {
            hash = hash.wrapping_mul(33).wrapping_add(text[at] as u32);
            at += 1;
        }
        Self { text, hash }
    }
}

/// An object's exports, ready to be searched. A table that it lacks is empty.
pub struct Symbols {
    object: Object,
    pub(super) strings: &'static [u8],
    pub(super) symbols: &'static [Elf64_Sym],
    gnu_hash: &'static [u32],
    old_hash: &'static [u32],
}

impl Object {
    pub fn symbols(&self) -> Symbols {
        let mut found = Symbols { object: *self, strings: &[], symbols: &[], gnu_hash: &[], old_hash: &[] };
        for [tag, value] in self.entries() {
            match tag {
                DT_STRTAB => found.strings = self.table(value),
                DT_SYMTAB => found.symbols = self.table(value),
                DT_GNU_HASH => found.gnu_hash = self.table(value),
                DT_HASH => found.old_hash = self.table(value),
                _ => {}
            }
        }
        found
    }

    pub fn definition(&self, name: Name) -> Option<Definition> {
        self.symbols().definition(name)
    }

    /// The names of the libraries that this object was linked against, in link order.
    pub fn needed(&self) -> impl Iterator<Item = &'static [u8]> + use<> {
        let symbols = self.symbols();
        self.tagged(DT_NEEDED).filter_map(move |offset| symbols.string(offset))
    }

    /// Whether an entry of [`Object::needed`] can mean this library.
    pub fn is_called(&self, needed: &[u8]) -> bool {
        match self.tagged(DT_SONAME).next() {
            Some(soname) => self.symbols().string(soname) == Some(needed),
            None => self.file_name() == file_name(needed),
        }
    }
}

/// The C string at the start of `bytes`.
pub(super) fn string(bytes: &[u8]) -> Option<&[u8]> {
    CStr::from_bytes_until_nul(bytes).ok().map(CStr::to_bytes)
}

impl Symbols {
    fn string(&self, offset: usize) -> Option<&'static [u8]> {
        string(self.strings.get(offset..)?)
    }

    /// The function or variable that the object exports as `name`.
    pub fn definition(&self, name: Name) -> Option<Definition> {
        let symbol = if self.gnu_hash.is_empty() { self.by_old_hash(name) } else { self.by_gnu_hash(name) }?;
        let address = self.object.base.wrapping_add(symbol.st_value as usize);
        let is_resolver = symbol.st_info & 0xf == STT_GNU_IFUNC;
        let room = self.object.rest_of_segment(address, if is_resolver { libc::PF_X } else { 0 }).len();
        (room > 0).then_some(Definition { address, size: room.min(symbol.st_size as usize), is_resolver })
    }

    fn defining(&self, index: usize, name: Name) -> Option<&'static Elf64_Sym> {
        let symbol = self.symbols.get(index)?;
        (symbol.st_shndx != 0 && self.string(symbol.st_name as usize)? == name.text).then_some(symbol)
    }

    /// The table has four words of header, a Bloom filter, the buckets, and then each symbol's hash, which is odd at
    /// the end of a chain.
    fn by_gnu_hash(&self, name: Name) -> Option<&'static Elf64_Sym> {
        let (&[buckets, first_symbol, filter_len, _], rest) = self.gnu_hash.split_first_chunk()?;
        let (filter, rest) = rest.split_at_checked(2 * filter_len as usize)?;
        if filter.get((name.hash / 32) as usize & filter.len().wrapping_sub(1))? >> (name.hash % 32) & 1 == 0
        {
            return None;
        }
        let (heads, hashes) = rest.split_at_checked(buckets as usize)?;
        let head = *heads.get(name.hash.checked_rem(buckets)? as usize).filter(|&&head| head != 0)?;
        for (index, hash) in (head as usize..).zip(hashes.get(head.checked_sub(first_symbol)? as usize..)?) {
            let found = if hash | 1 == name.hash | 1 { self.defining(index, name) } else { None };
            if found.is_some() || hash & 1 == 1 {
                return found;
            }
        }
        None
    }

    /// The table has the counts of buckets and of symbols, the buckets, and then each symbol's successor.
    fn by_old_hash(&self, name: Name) -> Option<&'static Elf64_Sym> {
        let (&[buckets, count], rest) = self.old_hash.split_first_chunk()?;
        let (heads, successors) = rest.split_at_checked(buckets as usize)?;
        let successors = successors.get(..count as usize)?;
        let hash = name.text.iter().fold(0u32, |hash, &byte| {
            let hash = (hash << 4).wrapping_add(byte.into());
            (hash ^ (hash >> 24 & 0xf0)) & 0x0fff_ffff
        });
        iter::successors(heads.get(hash.checked_rem(buckets)? as usize), |&&index| {
            successors.get(index as usize)
        })
        .take(successors.len())
        .take_while(|&&index| index != 0)
        .find_map(|&index| self.defining(index as usize, name))
    }
}

/// An exported function or variable. It lies in its object.
#[derive(Clone, Copy)]
pub struct Definition {
    pub address: usize,
    pub size: usize,
    is_resolver: bool,
}

impl Definition {
    /// What a reference to it holds.
    pub fn entry(self) -> usize {
        if !self.is_resolver {
            return self.address;
        }
        // SAFETY: an indirect function's symbol is a resolver. On Arm it takes the CPU's features.
        let resolver = unsafe { mem::transmute::<usize, extern "C" fn(usize) -> usize>(self.address) };
        resolver(process::auxiliary(libc::AT_HWCAP))
    }
}
