//! The objects that the dynamic loader has loaded, and the order in which it searches them.
//!
//! `dlopen` and `dlsym` would be shorter, but they allocate, and they free the message that the program
//! may just have got from `dlerror`. Nothing here needs memory, so it also serves when there is none left.

use std::ffi::{c_int, c_void};
use std::iter;

use libc::dl_phdr_info;

use super::newest::Newest;
use super::object::{Definition, Object};
use crate::os::process;

/// Proof that no object goes away meanwhile: glibc's list is locked, and musl never unloads.
pub struct Loader {
    pub program: Object,
    /// Grows whenever objects are loaded.
    pub loads: u64,
    /// Changes whenever objects are unloaded.
    pub unloads: u64,
    newest: Option<Newest>,
}

impl Loader {
    /// Runs `work` under the loader's lock, which is recursive.
    pub fn hold<T>(mut work: impl FnMut(&Loader) -> T) -> Option<T> {
        let mut result = None;
        iterate(&mut |info| {
            let (loads, unloads) = (info.dlpi_adds, info.dlpi_subs);
            result = Some(work(&Loader { program: Object::new(0, info), loads, unloads, newest: None }));
            false
        });
        result
    }

    /// The same list, in which the last `count` objects cost nothing to reach. `near` is in one of them. Ranks from
    /// the two views cannot be compared.
    pub fn with_newest(&self, near: usize, count: usize) -> Self {
        // SAFETY: the list is locked while there is a `Loader`. Only its own namespace's objects call a library.
        Self { newest: unsafe { Newest::find(near, count) }, ..*self }
    }

    /// The rank from which on the last `count` objects lie.
    pub fn rank_of_last(&self, count: usize) -> usize {
        match self.newest.and_then(|newest| newest.count.checked_sub(count)) {
            Some(skipped) => Newest::RANK + skipped,
            None => {
                let mut all = 0usize;
                self.for_each(0, |_| all += 1);
                all.saturating_sub(count)
            }
        }
    }

    /// Visits the objects from rank `first` on: the program, the preloads, and the rest as they were loaded.
    pub fn for_each(&self, first: usize, mut visit: impl FnMut(&Object)) {
        self.find(first, &mut |object| {
            visit(object);
            false
        });
    }

    /// The first object, from rank `first` on, that is `wanted`.
    pub fn find(&self, first: usize, wanted: &mut dyn FnMut(&Object) -> bool) -> Option<Object> {
        let (mut rank, mut found) = (0, None);
        if first < Newest::RANK {
            iterate(&mut |info| {
                let object = Object::new(rank, info);
                if self.newest.is_some_and(|newest| newest.start_with(&object)) {
                    return false;
                }
                found = Some(object).filter(|object| rank >= first && wanted(object));
                rank += 1;
                found.is_none()
            });
        }
        found.or_else(|| self.newest?.objects(first).find(wanted))
    }

    pub fn holder(&self, code: usize) -> Option<Object> {
        self.find(0, &mut |object| object.has_code_at(code))
    }

    /// The object that this code is in.
    pub fn ours(&self) -> Option<Object> {
        self.find(0, &mut Object::is_ours)
    }

    fn named(&self, first: usize, needed: &[u8]) -> Option<Object> {
        self.find(first, &mut |object| object.is_called(needed))
    }

    /// The first that is `wanted` among `start` and its dependencies, breadth first.
    pub fn search(&self, start: &Object, wanted: &dyn Fn(&Object) -> bool) -> Option<Object> {
        const MOST_DEPENDENCIES: usize = 512;
        if wanted(start) {
            return Some(*start);
        }
        let mut queue = [start.rank as u32; MOST_DEPENDENCIES];
        let (mut head, mut tail) = (0, 1);
        while head < tail {
            let object = self.find(queue[head] as usize, &mut |_| true)?;
            for dependency in object.needed().filter_map(|name| self.named(0, name)) {
                if wanted(&dependency) {
                    return Some(dependency);
                }
                if tail < queue.len() && !queue[..tail].contains(&(dependency.rank as u32)) {
                    queue[tail] = dependency.rank as u32;
                    tail += 1;
                }
            }
            head += 1;
        }
        None
    }

    /// The program, preload or opened library that brought `object` in.
    pub fn root(&self, object: &Object) -> Object {
        // What came with an object is no older than the call that loaded it.
        self.root_from(if object.rank >= Newest::RANK { Newest::RANK } else { 0 }, object)
    }

    fn root_from(&self, first: usize, object: &Object) -> Object {
        let parent = |child: &Object| {
            // A name means the first object that has it. A second was opened by its path.
            let means_child = |name| {
                child.is_called(name) && self.named(first, name).is_some_and(|meant| meant.rank == child.rank)
            };
            self.find(first, &mut |other| other.rank == child.rank || other.needed().any(means_child))
                .filter(|parent| parent.rank < child.rank)
        };
        iter::successors(Some(*object), parent).last().unwrap_or(*object)
    }

    /// False in a namespace of `dlmopen`, whose list starts with a library.
    pub fn is_main_namespace(&self) -> bool {
        cfg!(target_env = "musl") || self.program.file_name().is_empty()
    }

    /// Whether `object` was loaded before the program began to run. Such objects come first in the list.
    pub fn came_at_start(&self, object: &Object) -> bool {
        let interpreter = process::auxiliary(libc::AT_BASE);
        let precedes_interpreter = || {
            interpreter != 0
                && self.find(0, &mut |it| it.base == interpreter).is_some_and(|it| object.rank <= it.rank)
        };
        // Preloads come before the program's own libraries.
        let has_early_root = || {
            let root = self.root_from(0, object).rank;
            root == 0
                || self.program.needed().filter_map(|name| self.named(0, name)).any(|own| own.rank >= root)
        };
        self.is_main_namespace() && (object.rank == 0 || precedes_interpreter() || has_early_root())
    }

    /// The definition that the loader gives `caller`, among those that `definition` admits.
    ///
    /// The loader does not tell which libraries were opened with `RTLD_GLOBAL`, so a library is taken to
    /// use those last.
    pub fn resolve(
        &self,
        caller: &Object,
        definition: &dyn Fn(&Object) -> Option<Definition>,
    ) -> Option<Definition> {
        let defines = |object: &Object| definition(object).is_some();
        let earliest = self.find(0, &mut |object| defines(object))?;
        if self.came_at_start(&earliest) {
            return definition(&earliest);
        }
        definition(&self.search(&self.root(caller), &defines).unwrap_or(earliest))
    }
}

fn iterate(mut go_on: &mut dyn FnMut(&dl_phdr_info) -> bool) {
    unsafe extern "C" fn step(info: *mut dl_phdr_info, _size: usize, go_on: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid record, and the closure that `iterate` gave it.
        c_int::from(!unsafe { (*go_on.cast::<&mut dyn FnMut(&dl_phdr_info) -> bool>())(&*info) })
    }
    // SAFETY: `step` matches the closure, which outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(step), (&raw mut go_on).cast()) };
}

/// Whether this code is in the program, or in a library that came with it. Only then do its thread-local
/// variables lie at one distance from every thread's pointer, and only then can it never be unloaded.
pub fn has_static_tls() -> bool {
    Loader::hold(|loader| loader.ours().is_some_and(|ours| loader.came_at_start(&ours))) == Some(true)
}

/// False if `dlmopen` loaded this code. It then has a libc of its own, whose thread keys collide with the
/// program's.
pub fn is_main_namespace() -> bool {
    Loader::hold(Loader::is_main_namespace) == Some(true)
}

#[cfg(test)]
mod tests {
    use super::super::object::Name;
    use super::*;

    #[test]
    fn code_in_the_program_has_static_tls() {
        assert!(has_static_tls() && is_main_namespace());
    }

    #[test]
    fn a_shortcut_to_the_newest_objects_changes_no_answer() {
        let bases = |loader: &Loader, count| {
            let mut bases = Vec::with_capacity(64);
            loader.for_each(loader.rank_of_last(count), |object| bases.push(object.base));
            bases
        };
        Loader::hold(|loader| {
            for (known, asked) in (0..3).flat_map(|known| (0..20).map(move |asked| (known, asked))) {
                let view = loader.with_newest(libc::qsort as *const () as usize, known);
                assert_eq!(bases(&view, asked), bases(loader, asked), "{asked} with {known} known");
            }
        });
    }

    #[test]
    fn definitions_agree_with_dlsym() {
        for name in [c"strdup", c"memchr", c"qsort", c"dl_iterate_phdr", c"no_such_name", c""] {
            let definition = |object: &Object| object.definition(Name::new(name.to_bytes()));
            let ours = Loader::hold(|loader| loader.resolve(&loader.program, &definition)).unwrap();
            // SAFETY: the name is a C string.
            let theirs = unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) };
            assert_eq!(ours.map_or(0, Definition::entry), theirs as usize, "{name:?}");
        }
    }
}
