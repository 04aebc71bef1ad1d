//! Names the code at an address: function, file and line, with the calls that were inlined there.
//!
//! Nothing here fails. What cannot be found out is left out, down to the object and an offset.

mod demangle;
mod files;
mod frame;
mod image;
mod maps;
mod variables;

use std::collections::HashMap;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

pub use demangle::demangled;
use files::Files;
pub use files::open_plain;
pub use frame::Frame;
use image::Image;
pub use maps::{Maps, Region};
pub use variables::Variables;

/// Reads each object once, when it is first asked about.
#[derive(Default)]
pub struct Symbols {
    files: Files,
    images: HashMap<PathBuf, Option<Image>>,
    /// A file that changed after this is not the one that ran.
    ran_at: Option<SystemTime>,
}

impl Symbols {
    /// For a running process, whose files may be in another mount namespace, or deleted. `directory` is
    /// its place in `/proc`.
    pub fn of_process(directory: &Path) -> Self {
        Self { files: Files::of_process(directory), ..Self::default() }
    }

    /// For a process that was running here at `time`.
    pub fn as_of(time: Option<SystemTime>) -> Self {
        Self { ran_at: time, ..Self::default() }
    }

    /// The frames at `address` as the linker laid `object` out, which is what `addr2line` takes. There is at
    /// least one, and the innermost is first. For a return address, pass one less.
    pub fn in_object(&mut self, object: &Path, address: u64) -> Vec<Frame> {
        let bare = Frame::bare(&object.to_string_lossy(), address);
        match self.image(object, |files| files.open(object)) {
            Some(image) => image.frames(bare),
            None => vec![bare],
        }
    }

    /// The same for an address in the process that `maps` describes.
    pub fn in_process(&mut self, maps: &Maps, address: u64) -> Vec<Frame> {
        let Some(region) = maps.at(address).filter(|region| region.is_file()) else {
            return vec![Frame::bare("", address)];
        };
        let offset = region.offset.wrapping_add(address - region.addresses.start);
        match self.image(&region.path, |files| files.open_mapped(region)).and_then(|it| it.address_of(offset))
        {
            Some(linked) => self.in_object(&region.path, linked),
            None => vec![Frame::bare(&region.path.to_string_lossy(), offset)],
        }
    }

    /// The data that has a name in the object that `region` maps.
    pub fn variables(&self, region: &Region) -> Variables {
        self.files
            .open_mapped(region)
            .and_then(|file| Variables::load(file, &region.path, &self.files))
            .unwrap_or_default()
    }

    /// The objects that were asked about, but are gone, changed or unreadable.
    pub fn missed(&self) -> impl Iterator<Item = &Path> {
        self.images.iter().filter(|(_, image)| image.is_none()).map(|(path, _)| path.as_path())
    }

    fn image(&mut self, path: &Path, open: impl FnOnce(&Files) -> Option<File>) -> Option<&Image> {
        let is_as_it_ran = |file: &File| {
            self.ran_at.is_none_or(|ran_at| {
                file.metadata().and_then(|it| it.modified()).is_ok_and(|at| at <= ran_at)
            })
        };
        let load = || Image::load(open(&self.files).filter(is_as_it_ran)?, path, &self.files);
        self.images.entry(path.to_owned()).or_insert_with(load).as_ref()
    }
}

#[cfg(test)]
mod tests;
