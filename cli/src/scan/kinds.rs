//! What a block is: a C++ type if it starts with a pointer to a vtable, and otherwise a size.

use std::collections::HashMap;

use super::census::Block;
use super::pass::Scan;
use super::reader::{self, Reader};
use crate::inspect::{Object, Remote};
use crate::report::leaks::What;
use crate::symbols::{Symbols, Variables, demangled};

/// An index into [`Kinds::all`].
pub type Kind = u16;

/// The rest of the numbers are enough for every size.
const MOST_TYPES: usize = 60_000;
const LONGEST_NAME: usize = 1024;

pub struct Kinds {
    pub all: Vec<What>,
    /// For each block that was asked about.
    pub of_block: Vec<Kind>,
}

impl Scan<'_> {
    pub(super) fn kinds(&self, is_wanted: impl Fn(Block) -> bool) -> Kinds {
        let (census, remote) = (&self.census, &self.subject.heap().remote);
        let mut kinds = Kinds { all: Vec::new(), of_block: vec![0; census.len] };
        let mut types = Types {
            remote,
            objects: &self.objects,
            symbols: self.subject.symbols(),
            variables: HashMap::new(),
        };
        let (mut numbers, mut by_word, mut last) = (HashMap::new(), HashMap::new(), None);
        let ranges: Vec<_> = self.objects.iter().map(Object::range).collect();
        let mut learn = |block: Block, word: Option<u64>| {
            let object = word.and_then(|word| Some((word, object_at(&ranges, word as usize)?)));
            if last.is_none_or(|(key, _)| key != (object, block.size)) {
                let mut number = |what: What| {
                    let all = &mut kinds.all;
                    (what.name.is_none() || all.len() < MOST_TYPES).then(|| {
                        *numbers.entry(what).or_insert_with_key(|what| {
                            all.push(what.clone());
                            (all.len() - 1) as Kind
                        })
                    })
                };
                let typed = object.and_then(|(word, object)| {
                    *by_word
                        .entry(word)
                        .or_insert_with(|| number(What::typed(types.name(word as usize, object)?)))
                });
                last = Some((
                    (object, block.size),
                    typed.or_else(|| number(What::sized(block.size))).unwrap_or(0),
                ));
            }
            kinds.of_block[block.id as usize] = last.map_or(0, |(_, kind)| kind);
        };

        self.progress.step("reading the blocks' types", census.rows.len());
        let mut reader = Reader::of(self.subject);
        for rows in reader::groups(census) {
            let first = rows.iter().flat_map(|row| census.blocks_of(row)).find(|&block| is_wanted(block));
            match first {
                Some(block) if rows[0].span.is_none() => {
                    learn(block, remote.word(census.bytes_of(block).start))
                }
                Some(_) => {
                    let piece = reader.spans(census, rows);
                    for &block in piece.blocks.iter().filter(|&&block| is_wanted(block)) {
                        learn(block, piece.within(census.bytes_of(block)).first().copied());
                    }
                }
                None => {}
            }
            self.progress.advance(rows.len());
        }
        kinds
    }
}

fn object_at(ranges: &[std::ops::Range<usize>], address: usize) -> Option<usize> {
    let index = ranges.partition_point(|range| range.start <= address).checked_sub(1)?;
    ranges[index].contains(&address).then_some(index)
}

struct Types<'a> {
    remote: &'a Remote,
    objects: &'a [Object],
    symbols: Symbols,
    variables: HashMap<usize, Variables>,
}

impl Types<'_> {
    /// The class whose objects start with `vtable`. Run-time type information has its name in a stripped program too.
    /// Under `-fno-rtti` only a symbol has.
    fn name(&mut self, vtable: usize, index: usize) -> Option<String> {
        // Before a vtable lie the offset to the top of the object, and the address of the type's description.
        (vtable.is_multiple_of(8) && self.remote.word(vtable.checked_sub(16)?)? == 0).then_some(())?;
        let symbol = match self.remote.word(vtable - 8)? as usize {
            0 => {
                let object = &self.objects[index];
                let variables =
                    self.variables.entry(index).or_insert_with(|| self.symbols.variables(&object.region));
                variables.global_at(vtable.wrapping_sub(object.bias))?.strip_prefix("_ZTV")?.into()
            }
            description => {
                // A description is itself an object, of one of the runtime's classes.
                let own = self.remote.word((self.remote.word(description)? as usize).checked_sub(8)?)?;
                self.mangled(own as usize).filter(|name| name.starts_with("N10__cxxabiv1"))?;
                self.mangled(description)?
            }
        };
        let name = demangled(format!("_ZTI{symbol}").into());
        Some(name.strip_prefix("typeinfo for ").map_or(symbol, Into::into))
    }

    /// GCC starts the name of a class that is local to its file with a star.
    fn mangled(&self, description: usize) -> Option<String> {
        let mut bytes = vec![0; LONGEST_NAME];
        let len = self.remote.0.copy(self.remote.word(description.checked_add(8)?)?, &mut bytes);
        let name = bytes[..len].split(|&byte| byte == 0).next().filter(|name| !name.is_empty())?;
        Some(String::from_utf8_lossy(name).trim_start_matches('*').into())
    }
}
