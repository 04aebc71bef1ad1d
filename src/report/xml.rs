//! The text of `malloc_info`, with glibc's elements and one heap.
//!
//! We have none of glibc's "fast" chunks. Its "rest" is all the free room in the arena.

use super::census::Census;
use super::statistics::{Kind, SizeStatistics};
use crate::os::mapped::Bytes;
use crate::os::syscall::Errno;

pub fn write(text: &mut Bytes, census: &Census, sizes: &[SizeStatistics]) -> Result<(), Errno> {
    text.extend(b"<malloc version=\"1\">\n<heap nr=\"0\">\n<sizes>\n")?;
    for row in sizes.iter().filter(|row| row.kind == Kind::Span) {
        let (size, total) = (row.size, row.free);
        writeln!(text, r#"  <size from="{size}" to="{size}" total="{total}" count="{}"/>"#, total / size)?;
    }
    text.extend(b"</sizes>\n")?;
    free_totals(text, census)?;
    system_totals(text, census)?;
    text.extend(b"</heap>\n")?;
    free_totals(text, census)?;
    writeln!(text, r#"<total type="mmap" count="{}" size="{}"/>"#, census.mappings, census.mapped)?;
    system_totals(text, census)?;
    text.extend(b"</malloc>\n")
}

fn free_totals(text: &mut Bytes, census: &Census) -> Result<(), Errno> {
    let Census { totals, free_pieces, .. } = census;
    writeln!(text, r#"<total type="fast" count="0" size="0"/>"#)?;
    writeln!(
        text,
        r#"<total type="rest" count="{free_pieces}" size="{}"/>"#,
        totals.free_blocks + totals.free_pages
    )
}

fn system_totals(text: &mut Bytes, census: &Census) -> Result<(), Errno> {
    writeln!(text, r#"<system type="current" size="{}"/>"#, census.arena_bytes())?;
    writeln!(text, r#"<system type="max" size="{}"/>"#, census.totals.peak)?;
    writeln!(text, r#"<aspace type="total" size="{}"/>"#, census.arena_length)?;
    writeln!(text, r#"<aspace type="mprotect" size="{}"/>"#, census.arena_length)
}
