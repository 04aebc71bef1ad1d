//! The names of one object's data. Unlike those of its code, they need no DWARF.

use std::fs::File;
use std::ops::Range;
use std::path::Path;

use object::{Object, ObjectSymbol, ReadCache, SymbolKind};

use super::files::{Elf, Files};

/// Each list is in order of address, and its names are mangled.
#[derive(Default)]
pub struct Variables {
    /// As the linker laid the object out.
    pub global: Vec<(Range<usize>, String)>,
    /// By their offsets among its thread-locals.
    pub thread_local: Vec<(Range<usize>, String)>,
}

impl Variables {
    pub(super) fn load(file: File, path: &Path, files: &Files) -> Option<Self> {
        let (data, mut variables) = (ReadCache::new(file), Self::default());
        let elf = Elf::parse(&data).ok()?;
        variables.learn(&elf);
        if elf.symbol_table().is_none()
            && let Some((file, _)) = files.debug_file(&elf, path)
            && let Ok(debug) = Elf::parse(&ReadCache::new(file))
        {
            variables.learn(&debug);
        }
        for list in [&mut variables.global, &mut variables.thread_local] {
            // Of several names for one thing, the shortest is the one that its users know.
            list.sort_by_key(|(addresses, name)| (addresses.start, name.len()));
            list.dedup_by_key(|(addresses, _)| addresses.start);
        }
        Some(variables)
    }

    fn learn(&mut self, elf: &Elf) {
        for symbol in
            elf.symbols().chain(elf.dynamic_symbols()).filter(|it| it.size() > 0 && !it.is_undefined())
        {
            let list = match symbol.kind() {
                SymbolKind::Data => &mut self.global,
                SymbolKind::Tls => &mut self.thread_local,
                _ => continue,
            };
            let start = symbol.address() as usize;
            if let (Some(end), Ok(name)) = (start.checked_add(symbol.size() as usize), symbol.name()) {
                list.push((start..end, name.split('@').next().unwrap_or(name).into()));
            }
        }
    }

    pub fn global_at(&self, address: usize) -> Option<&str> {
        let after = self.global.partition_point(|(addresses, _)| addresses.start <= address);
        self.global[..after]
            .last()
            .filter(|(addresses, _)| addresses.contains(&address))
            .map(|(_, name)| &**name)
    }
}
