//! Plugins that are opened with `RTLD_DEEPBIND`.
//!
//! Such a plugin searches its own libraries first, and so finds glibc's `malloc`, while glibc itself and the
//! program use ours. Before its constructors run, its references are pointed at the process's functions.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::host::loader::Loader;
use crate::host::object::{Kind, Name, Object};

/// What we export and glibc does too, without the prefix `__libc_` that some also have.
const NAMES: &[u8] =
    b"malloc free calloc realloc memalign aligned_alloc posix_memalign valloc pvalloc cfree \
    malloc_usable_size malloc_trim mallopt mallinfo mallinfo2 malloc_stats malloc_info";

const MALLOC: Name = Name::new(b"malloc");
const ONLY_IN_GLIBC: Name = Name::new(b"gnu_get_libc_version");
/// Before glibc 2.32, its loader has a `malloc` too.
const ONLY_IN_LOADER: Name = Name::new(b"_rtld_global");

/// Some library other than glibc and this one has had a `malloc`. Until then no plugin's libraries need searching.
static HAS_RIVAL: AtomicBool = AtomicBool::new(false);

/// The objects that came at start-up have been noted. That waits for the first plugin.
static KNOWS_EARLIEST: AtomicBool = AtomicBool::new(false);

/// Takes note of the objects from rank `first` on. The first call notes all of them.
#[cold]
#[inline(never)]
pub fn note(loader: &Loader, first: usize) {
    let first = if KNOWS_EARLIEST.swap(true, Relaxed) { first } else { 0 };
    loader.for_each(first, |object| {
        let symbols = object.symbols();
        let defines = |name| symbols.definition(name).is_some();
        if defines(MALLOC) && !object.is_ours() && !defines(ONLY_IN_GLIBC) && !defines(ONLY_IN_LOADER) {
            HAS_RIVAL.store(true, Relaxed);
        }
    });
}

/// Mends `caller`, and all else that the `dlopen` which is starting it has loaded.
#[cold]
#[inline(never)]
pub fn redirect(loader: &Loader, caller: &Object) {
    let root = loader.root(caller);
    let is_glibc = |object: &Object| object.definition(ONLY_IN_GLIBC).is_some();
    // A plugin that brings an allocator of its own is left to it.
    let allocator = if HAS_RIVAL.load(Relaxed) {
        loader.search(&root, &|object| object.definition(MALLOC).is_some())
    } else {
        loader.find(0, &mut |object| is_glibc(object))
    };
    let Some(glibc) = allocator.filter(is_glibc) else { return };
    loader.for_each(root.rank, |object| {
        // There is no telling how an object was opened. Without the flag, a lazy reference would come to the
        // same function later.
        for reference in object.references() {
            let target = reference.target();
            if (glibc.has_code_at(target) || reference.kind == Kind::Jump && object.has_code_at(target))
                && is_allocators(reference.name())
                && let name = Name::new(reference.name())
                && object.definition(name).is_none()
                && let Some(definition) = loader.resolve(object, &|object| object.definition(name))
            {
                // SAFETY: constructors run after relocation, and under the loader's lock.
                unsafe { object.rebind(&reference, definition) };
            }
        }
    });
}

fn is_allocators(name: &[u8]) -> bool {
    let name = name.strip_prefix(b"__libc_").unwrap_or(name);
    matches!(name.first(), Some(b'm' | b'f' | b'c' | b'r' | b'a' | b'p' | b'v'))
        && NAMES.split(|&byte| byte == b' ').any(|known| known == name)
}
