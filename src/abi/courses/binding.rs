//! Whose `xmalloc` did the caller mean?
//!
//! readline, libbfd, gettext and MySQL export functions with the course names, and the loader binds their
//! calls to a preload first. So each course export is a trampoline that finds the object that made the call,
//! and goes where the loader would have sent that object without us. An object that links against us gets
//! ours. Its jump slot is then pointed at the answer, so later calls do not come this way at all.

use std::iter;

use crate::host::loader::{self, Definition, Loader, Object, Slot};
use crate::host::trampoline::{self, Call, Memory};
use crate::os::mapped::MappedVec;
use crate::os::{Lock, process};

/// Every course export. One string, because a table of them would need a relocation each.
const NAMES: &[u8] = b"my_setup my_malloc my_free xmalloc_init xmalloc xfree xheap_snapshot \
    BuddyAllocator_calcSize BuddyAllocator_init BuddyAllocator_malloc BuddyAllocator_free \
    first_fit_malloc first_fit_free mymalloc myfree ";
const NAME_COUNT: usize = position("myfree") + 1;

/// The place of `name` in `NAMES`. A name that is missing does not compile.
pub(super) const fn position(name: &str) -> usize {
    let name = name.as_bytes();
    let (mut position, mut start, mut at, mut matches) = (0, 0, 0, true);
    loop {
        if NAMES[at] != b' ' {
            matches &= at - start < name.len() && NAMES[at] == name[at - start];
        } else if matches && at - start == name.len() {
            return position;
        } else {
            (position, start, matches) = (position + 1, at + 1, true);
        }
        at += 1;
    }
}

static SURVEY: Lock<Survey> = Lock::new(Survey { generation: 0, members: MappedVec::new() });

/// The function that `call` should go on to. Its tag is a [`position`], and its default is ours.
pub(super) extern "C" fn choose(call: &Call) -> usize {
    if call.is_direct() {
        return call.default;
    }
    let route = |loader: &Loader| {
        let mut survey = SURVEY.lock();
        survey.refresh(loader)?;
        survey.route(call)
    };
    process::keeping_errno(|| Loader::hold(route)).flatten().unwrap_or(call.default)
}

#[derive(Clone, Copy)]
enum Binding {
    Ours,
    Foreign(Definition),
}

/// What one object has to do with one name.
#[derive(Clone, Copy, Default)]
struct Use {
    definition: Option<Definition>,
    jump_slot: Option<Slot>,
    address_slot: Option<Slot>,
    /// Worked out on the first call.
    binding: Option<Binding>,
    rebound: bool,
}

impl Use {
    fn slots(&self) -> impl Iterator<Item = Slot> {
        self.jump_slot.into_iter().chain(self.address_slot)
    }
}

#[derive(Clone, Copy)]
struct Member {
    object: Object,
    uses: [Use; NAME_COUNT],
    /// It holds this code, or it is another copy of the library. Two copies must not defer to each other.
    is_polymalloc: bool,
    /// The queue of [`Survey::search`] is threaded through the members.
    queued: bool,
    next_in_queue: Option<usize>,
}

impl Member {
    fn new(object: Object, names: &[&[u8]; NAME_COUNT]) -> Self {
        let mut uses = names.map(|name| Use { definition: object.definition(name), ..Use::default() });
        object.for_each_slot(|symbol, slot| {
            if let Some(name) = names.iter().position(|&name| name == symbol) {
                let found = &mut uses[name];
                *if slot.only_called { &mut found.jump_slot } else { &mut found.address_slot } = Some(slot);
            }
        });
        let is_trampoline =
            |definition: Definition| definition.first_word(&object) == Some(trampoline::FIRST_WORD);
        let is_polymalloc = object.has_code_at(choose as *const () as usize)
            || uses.iter().filter_map(|found| found.definition).any(is_trampoline);
        Self { object, uses, is_polymalloc, queued: false, next_in_queue: None }
    }

    fn foreign_definition(&self, name: usize) -> Option<Definition> {
        self.uses[name].definition.filter(|_| !self.is_polymalloc)
    }

    fn knows(&self, name: usize) -> bool {
        let found = &self.uses[name];
        self.is_polymalloc || found.definition.is_some() || found.slots().next().is_some()
    }
}

/// The loaded objects, in the loader's order. Members are named by their index; the program is 0.
struct Survey {
    generation: u64,
    members: MappedVec<Member>,
}

impl Survey {
    /// Starts again after any `dlopen` or `dlclose`. `None` when there is no memory for it.
    fn refresh(&mut self, loader: &Loader) -> Option<()> {
        if self.generation != loader.generation {
            let mut words = NAMES.split(|&byte| byte == b' ');
            let names = std::array::from_fn(|_| words.next().unwrap_or_default());
            let mut complete = Ok(());
            self.members.truncate(0);
            loader.for_each_object(|object| {
                complete = complete.and(self.members.push(Member::new(object, &names)))
            });
            complete.ok()?;
            self.generation = loader.generation;
        }
        Some(())
    }

    /// Where the call goes; `None` for ours.
    fn route(&mut self, call: &Call) -> Option<usize> {
        let name = call.tag;
        let source = call.source(self).and_then(|address| self.holder(address));
        let caller = match source {
            Some(caller) if self.members[caller].knows(name) => {
                self.rebind(caller, call);
                caller
            }
            _ => self.likeliest_caller(source.or(self.holder(call.return_address)).unwrap_or(0), call)?,
        };
        match self.binding(caller, name) {
            Binding::Ours => None,
            Binding::Foreign(definition) => Some(definition.entry()),
        }
    }

    /// Lets `caller` bypass the trampolines. Slots that hold an address for it to see are left alone,
    /// because a function's address must not change.
    fn rebind(&mut self, caller: usize, call: &Call) {
        let object = self.members[caller].object;
        let Some(us) = self.holder(call.entry).map(|us| self.members[us].object) else { return };
        for name in 0..NAME_COUNT {
            let found = self.members[caller].uses[name];
            let Some(slot) = found.jump_slot.filter(|slot| !found.rebound && us.has_code_at(slot.target()))
            else {
                continue;
            };
            let target = match self.binding(caller, name) {
                Binding::Foreign(definition) => definition.entry(),
                Binding::Ours if name == call.tag => call.default,
                Binding::Ours => continue,
            };
            // SAFETY: the object's code is running, so it has been relocated; `binding` says what it means.
            unsafe { object.rebind(slot, target) };
            self.members[caller].uses[name].rebound = true;
        }
    }

    /// The call came by way of `near`, through a function pointer or a tail call that left no trace.
    fn likeliest_caller(&mut self, near: usize, call: &Call) -> Option<usize> {
        let name = call.tag;
        let captured = |member: &Member| member.uses[name].slots().any(|slot| slot.target() == call.entry);
        if self.members[near].is_polymalloc {
            return None;
        }
        self.search(near, captured)
            .or_else(|| self.members.iter().rposition(captured))
            // Another thread may have rebound the caller while this call was on its way.
            .or_else(|| self.members.iter().rposition(|member| member.uses[name].rebound))
            // No slot leads here, so the pointer is from `dlsym`. If we came by `dlopen`, it asked for ours.
            .or_else(|| self.is_global(self.holder(call.entry)?).then_some(near))
    }

    fn binding(&mut self, caller: usize, name: usize) -> Binding {
        let known = self.members[caller].uses[name].binding;
        let binding =
            known.unwrap_or_else(|| self.look_up(caller, name).map_or(Binding::Ours, Binding::Foreign));
        self.members[caller].uses[name].binding = Some(binding);
        binding
    }

    /// The loader's own search, with us left out unless `caller` was linked against us.
    fn look_up(&mut self, caller: usize, name: usize) -> Option<Definition> {
        let is_foreign = |member: &Member| member.foreign_definition(name).is_some();
        let earliest = self.members.iter().position(is_foreign)?;
        let linked = self.search(caller, |member| member.is_polymalloc || is_foreign(member));
        if linked.is_some_and(|linked| self.members[linked].is_polymalloc) {
            return None;
        }
        let definer = if self.is_global(earliest) {
            earliest
        } else {
            // What came with the caller's `dlopen`, or else something opened with `RTLD_GLOBAL`.
            let local = self.search(self.root(caller), is_foreign);
            local.or((!self.is_global(caller)).then_some(earliest))?
        };
        self.members[definer].foreign_definition(name)
    }

    /// The first that is `wanted` among `start` and its dependencies, breadth first.
    fn search(&mut self, start: usize, wanted: impl Fn(&Member) -> bool) -> Option<usize> {
        for (index, member) in self.members.iter_mut().enumerate() {
            (member.queued, member.next_in_queue) = (index == start, None);
        }
        let (mut head, mut tail) = (start, start);
        while !wanted(&self.members[head]) {
            for needed in self.members[head].object.needed() {
                if let Some(index) = self.named(needed).filter(|&index| !self.members[index].queued) {
                    self.members[index].queued = true;
                    self.members[tail].next_in_queue = Some(index);
                    tail = index;
                }
            }
            head = self.members[head].next_in_queue?;
        }
        Some(head)
    }

    /// The program, preload or `dlopen`ed library that brought `index` in.
    fn root(&self, index: usize) -> usize {
        let parent = |&child: &usize| {
            let child_object = self.members[child].object;
            self.members[..child]
                .iter()
                .position(|m| m.object.needed().any(|name| child_object.is_called(name)))
        };
        iter::successors(Some(index), parent).last().unwrap_or(index)
    }

    /// Whether `index` was loaded at the start. Preloads come before the program's own libraries.
    fn is_global(&self, index: usize) -> bool {
        self.root(index)
            <= self.members[0].object.needed().filter_map(|name| self.named(name)).max().unwrap_or(0)
    }

    fn named(&self, needed: &[u8]) -> Option<usize> {
        self.members.iter().position(|member| member.object.is_called(needed))
    }

    fn holder(&self, code: usize) -> Option<usize> {
        self.members.iter().position(|member| member.object.has_code_at(code))
    }
}

impl Memory for Survey {
    fn word_at(&self, address: usize) -> Option<usize> {
        self.members
            .iter()
            .find_map(|member| member.object.word_at(address))
            .or_else(|| loader::peek(address))
    }

    fn has_code_at(&self, address: usize) -> bool {
        self.holder(address).is_some()
    }
}
