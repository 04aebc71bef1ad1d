//! Whose `xmalloc` did an object mean?
//!
//! readline, libbfd, gettext and MySQL export functions and variables with the course names, and the loader
//! binds every use of them to a preload first. So when objects are loaded, [`restore`] points each such
//! reference at the definition that it would have got without us. Only an object that links against us, or
//! that has no other to go to, keeps ours.
//!
//! An object can be loaded without our hearing of it. Each export is therefore a trampoline, which lets
//! [`choose`] catch up, and then sends that one call on with its arguments untouched.

use std::cell::{LazyCell, OnceCell};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::abi::fork_gate;
use crate::host::loader::Loader;
use crate::host::object::{Definition, Kind, Name, Object, Reference};
use crate::os::{Lock, arch, process};

const COUNT: usize = 15;
/// Every course export. One string, because a table of them would need a relocation each.
const TEXT: &[u8] = b"my_setup my_malloc my_free xmalloc_init xmalloc xfree xheap_snapshot \
    BuddyAllocator_calcSize BuddyAllocator_init BuddyAllocator_malloc BuddyAllocator_free \
    first_fit_malloc first_fit_free mymalloc myfree ";

/// Where each name starts in `TEXT`, its length, and its hash.
const NAMES: [(u8, u8, u32); COUNT] = {
    let (mut names, mut index, mut start, mut at) = ([(0, 0, 0); COUNT], 0, 0, 0);
    while at < TEXT.len() {
        if TEXT[at] == b' ' {
            let hash = Name::new(TEXT.split_at(at).0.split_at(start).1).hash;
            names[index] = (start as u8, (at - start) as u8, hash);
            (index, start) = (index + 1, at + 1);
        }
        at += 1;
    }
    names
};

fn name(index: usize) -> Name<'static> {
    let (start, length, hash) = NAMES[index];
    Name { text: &TEXT[start.into()..][..length.into()], hash }
}

/// The index of a course name. One that is missing from `TEXT` does not compile.
pub(super) const fn index_of(name: &str) -> usize {
    let mut index = 0;
    while NAMES[index].2 != Name::new(name.as_bytes()).hash {
        index += 1;
    }
    index
}

struct State {
    /// The loader's count of loads, and the rank after the last object's, at the last complete visit.
    loads: u64,
    objects: usize,
    /// A bit for each name that some other library has defined. Most processes have none.
    contested: u16,
}

/// What calls through the trampolines have taught, until an object comes or goes.
struct Calls {
    generation: (u64, u64),
    /// For each name, the last return address and where its call went.
    last: [(usize, usize); COUNT],
    /// For each name, the definition of the latest object that was loaded unheard of; or 0.
    unheard: [usize; COUNT],
}

static STATE: Lock<State> = Lock::new(State { loads: 0, objects: 0, contested: 0 });
static CALLS: Lock<Calls> = Lock::new(Calls::NONE);
/// The start and the length of the program's code, once it is known to link against us.
static HARNESS: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];

/// Gives the objects that are new since the last call their own definitions back.
pub fn restore(loader: &Loader) {
    STATE.lock().visit(loader, &mut [0; COUNT]);
}

impl State {
    /// Notes in `restored` where each name was last pointed.
    fn visit(&mut self, loader: &Loader, restored: &mut [usize; COUNT]) {
        let is_first = self.objects == 0;
        if !is_first && self.loads == loader.loads {
            return;
        }
        // New objects are at the end. glibc counts each as a load; musl does not, but never unloads one.
        let first_new = if is_first || cfg!(target_env = "musl") {
            self.objects
        } else {
            loader.rank_of_last((loader.loads - self.loads) as usize)
        };
        let mut objects = first_new;
        loader.for_each(first_new, |object| {
            objects = object.rank + 1;
            // The program's definitions come before ours anyway.
            if object.rank > 0 && !object.is_ours() {
                let symbols = object.symbols();
                for index in (0..COUNT).filter(|&index| symbols.definition(name(index)).is_some()) {
                    self.contested |= 1 << index;
                }
            }
        });
        if self.contested == 0 || self.rebind(loader, first_new..objects, restored) || is_first {
            (self.loads, self.objects) = (loader.loads, objects);
        }
    }

    /// Returns false if another thread is still loading one of the objects.
    #[cold]
    #[inline(never)]
    fn rebind(&self, loader: &Loader, new: Range<usize>, restored: &mut [usize; COUNT]) -> bool {
        let is_first = self.objects == 0;
        // What was loaded before us cannot have been bound to us.
        let late = loader.ours().filter(|ours| !loader.came_at_start(ours));
        // All that came with the last object search the same libraries, so one answer for a name serves them all.
        let last_root =
            LazyCell::new(|| loader.find(new.end - 1, &mut |_| true).map(|last| loader.root(&last)));
        let answers = [const { OnceCell::new() }; COUNT];
        let resolve = |object: &Object, index: usize| {
            let search = || loader.resolve(object, &|object| foreign(object, name(index)));
            let came_with_last = last_root.is_some_and(|root| root.rank <= object.rank);
            if came_with_last { *answers[index].get_or_init(search) } else { search() }
        };
        let mut complete = true;
        loader.for_each(new.start.max(late.map_or(0, |ours| loader.root(&ours).rank)), |object| {
            if !is_first && !object.is_relocated() {
                complete = false;
                return;
            }
            for reference in object.references().filter(|reference| is_first || reference.kind != Kind::Copy)
            {
                let text = reference.name();
                if let Some(index) =
                    (0..COUNT).find(|&i| self.contested >> i & 1 == 1 && name(i).text == text)
                    && let Some(definition) =
                        correction(loader, object, &reference, name(index), || resolve(object, index))
                {
                    // SAFETY: the object is relocated, `correction` knows what it means, and we hold `STATE`.
                    unsafe { object.rebind(&reference, definition) };
                    restored[index] = definition.entry();
                }
            }
        });
        complete
    }
}

/// What `reference` should lead to, if we have taken its place or are about to. `resolve` gives what the loader would
/// have found for `object` without us.
fn correction(
    loader: &Loader,
    object: &Object,
    reference: &Reference,
    name: Name,
    resolve: impl FnOnce() -> Option<Definition>,
) -> Option<Definition> {
    let ours = |object: &Object| object.definition(name).filter(|&found| is_trampoline(object, found));
    if reference.kind == Kind::Copy {
        ours(&loader.find(1, &mut |library| library.definition(name).is_some())?)?;
        return foreign(&loader.find(1, &mut |library| foreign(library, name).is_some())?, name);
    }
    let target = reference.target();
    let is_captured =
        || loader.holder(target).and_then(|holder| ours(&holder)).is_some_and(|o| o.address == target);
    if !object.is_unbound(reference) && !is_captured() || links_ours(loader, object, name) == Some(true) {
        return None;
    }
    resolve()
}

/// Whether a course name's definition is of this library, or of another copy: two must not defer to each
/// other. The object does not tell, since a program that links the archive may have replaced some names.
fn is_trampoline(object: &Object, definition: Definition) -> bool {
    // Older copies have no landing pad before the mark.
    object.bytes(definition.address + 4, 8).chunks(4).any(|word| word == arch::TRAMPOLINE_MARK)
}

fn foreign(object: &Object, name: Name) -> Option<Definition> {
    object.definition(name).filter(|&found| !is_trampoline(object, found))
}

/// Whether the linker gave `object` our `name`, or another. `None` if it gave it none.
fn links_ours(loader: &Loader, object: &Object, name: Name) -> Option<bool> {
    let definer = loader.search(object, &|object| object.is_ours() || object.definition(name).is_some())?;
    Some(foreign(&definer, name).is_none())
}

/// # Safety
/// Only a trampoline may come here.
#[unsafe(naked)]
pub(super) unsafe extern "C" fn dispatch() {
    arch::dispatch!(choose)
}

/// Where a call of the name at `index` goes on to.
extern "C" fn choose(index: usize, return_address: usize, ours: usize) -> usize {
    // Each word goes from 0 to its one value, and half a range holds no code.
    let [start, length] = HARNESS.each_ref().map(|word| word.load(Relaxed));
    if start != 0 && return_address.wrapping_sub(start) < length {
        return ours;
    }
    let route = |loader: &Loader| CALLS.lock().route(loader, index, return_address, ours);
    process::keeping_errno(|| fork_gate::pass(|| Loader::hold(route))).unwrap_or(ours)
}

impl Calls {
    const NONE: Self = Self { generation: (0, 0), last: [(0, 0); COUNT], unheard: [0; COUNT] };

    fn route(&mut self, loader: &Loader, index: usize, return_address: usize, ours: usize) -> usize {
        let generation = (loader.loads, loader.unloads);
        if self.generation != generation {
            *self = Self { generation, ..Self::NONE };
        }
        let mut state = STATE.lock();
        state.visit(loader, &mut self.unheard);
        if self.last[index].0 != return_address {
            let contested = state.contested >> index & 1 == 1;
            let target = self.foreign_target(loader, index, return_address, contested);
            self.last[index] = (return_address, target.unwrap_or(ours));
        }
        self.last[index].1
    }

    fn foreign_target(
        &self,
        loader: &Loader,
        index: usize,
        return_address: usize,
        contested: bool,
    ) -> Option<usize> {
        let is_in_program = loader.program.has_code_at(return_address);
        if !contested && !is_in_program {
            return None;
        }
        let caller = loader.holder(return_address).unwrap_or(loader.program);
        let resolve =
            || loader.resolve(&caller, &|object| foreign(object, name(index))).map(Definition::entry);
        match links_ours(loader, &caller, name(index)) {
            Some(true) => {
                let mut code = caller.segments(libc::PT_LOAD, libc::PF_X);
                if let Some(code) = code.next().filter(|_| is_in_program) {
                    HARNESS[0].store(code.start, Relaxed);
                    HARNESS[1].store(code.len(), Relaxed);
                }
                None
            }
            Some(false) => resolve(),
            // After a tail call, the return address is in the caller's caller.
            None if self.unheard[index] != 0 => Some(self.unheard[index]),
            // The pointer is from `dlsym`, which would have found only a library that is global.
            None => {
                let definer = loader.find(0, &mut |object| foreign(object, name(index)).is_some())?;
                (loader.came_at_start(&definer) && loader.came_at_start(&loader.ours()?)).then(resolve)?
            }
        }
    }
}
