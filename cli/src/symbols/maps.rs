//! The text of `/proc/PID/maps`.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// In order of address.
pub struct Maps(pub Vec<Region>);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Region {
    pub addresses: Range<u64>,
    pub readable: bool,
    pub writable: bool,
    pub executable: bool,
    pub shared: bool,
    /// Where in the file it starts.
    pub offset: u64,
    pub inode: u64,
    /// Empty or in brackets if there is no file. A deleted file's ends in ` (deleted)`.
    pub path: PathBuf,
}

impl Maps {
    /// Passes over lines that make no sense.
    pub fn parse(text: &[u8]) -> Self {
        let mut regions: Vec<_> = text.split(|&byte| byte == b'\n').filter_map(Region::parse).collect();
        regions.sort_by_key(|region| region.addresses.start);
        Self(regions)
    }

    pub fn at(&self, address: u64) -> Option<&Region> {
        let after = self.0.partition_point(|region| region.addresses.start <= address);
        self.0[..after].last().filter(|region| region.addresses.contains(&address))
    }

    /// Those that have any of `addresses`.
    pub fn within(&self, addresses: Range<usize>) -> impl Iterator<Item = &Region> {
        let from = self.0.partition_point(|region| region.range().end <= addresses.start);
        self.0[from..].iter().take_while(move |it| !addresses.is_empty() && it.range().start < addresses.end)
    }
}

impl Region {
    pub fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let mut word = || str::from_utf8(fields.next()?).ok();
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        let ((start, end), rights, offset) = (word()?.split_once('-')?, word()?, word()?);
        let inode = word().and(word())?.parse().ok()?;
        let path = fields.next().unwrap_or_default().trim_ascii_start();
        Some(Self {
            addresses: hex(start)?..hex(end)?,
            readable: rights.contains('r'),
            writable: rights.contains('w'),
            executable: rights.contains('x'),
            shared: rights.contains('s'),
            offset: hex(offset)?,
            inode,
            path: OsStr::from_bytes(path).into(),
        })
    }

    pub fn is_file(&self) -> bool {
        self.path.is_absolute()
    }

    /// Whether its file's name starts with this.
    pub fn is_called(&self, start: &str) -> bool {
        self.path.file_name().is_some_and(|name| name.as_bytes().starts_with(start.as_bytes()))
    }

    pub fn range(&self) -> Range<usize> {
        self.addresses.start as usize..self.addresses.end as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_finds_its_region_whatever_else_the_text_holds() {
        let maps = Maps::parse(
            b"3000-4000 rw-p 00000000 00:00 0 \nnonsense\n-\n\
              1000-2000 r-xp 0000a000 fe:01 77     /my dir/a\xff (deleted)\n",
        );
        let path = OsStr::from_bytes(b"/my dir/a\xff (deleted)").into();
        assert_eq!(
            maps.at(0x1fff),
            Some(&Region {
                addresses: 0x1000..0x2000,
                readable: true,
                executable: true,
                offset: 0xa000,
                inode: 77,
                path,
                ..Region::default()
            })
        );
        assert!(maps.at(0x3000).is_some_and(|region| !region.is_file() && !region.executable));
        assert_eq!([0, 0x2000, 0x4000].map(|address| maps.at(address)), [None; 3]);
    }
}
