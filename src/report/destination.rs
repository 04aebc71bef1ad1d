//! Turns the path in a setting into the name of this process's file.
//!
//! | In a pattern | Becomes |
//! |---|---|
//! | `%p` | the process id |
//! | `%%` | `%` |
//! | `%{1234}` | nothing in process 1234; a dot and the process id in any other |
//! | `%{1234,56}` | the same, and those others say where they wrote if their stderr has that inode |
//!
//! The first process adds the third form to a pattern that would be the same for all, and hands that on
//! in the environment. So it keeps its file across `exec`, and no descendant takes it, however detached.

use crate::host::{file, output};
use crate::os::mapped::Bytes;
use crate::os::syscall::Errno;

enum Piece {
    Byte(u8),
    Pid,
    PidUnless(usize, Option<u64>),
}

fn pieces(mut pattern: &[u8]) -> impl Iterator<Item = Piece> {
    fn owner(text: &[u8]) -> Option<(Piece, &[u8])> {
        let end = text.iter().position(|&byte| byte == b'}')?;
        let inside = str::from_utf8(&text[..end]).ok()?;
        let (pid, listener) = match inside.split_once(',') {
            Some((pid, inode)) => (pid, Some(inode.parse().ok()?)),
            None => (inside, None),
        };
        Some((Piece::PidUnless(pid.parse().ok()?, listener), &text[end + 1..]))
    }
    std::iter::from_fn(move || {
        let piece;
        (piece, pattern) = match pattern {
            [] => return None,
            [b'%', b'p', rest @ ..] => (Piece::Pid, rest),
            [b'%', b'%', rest @ ..] => (Piece::Byte(b'%'), rest),
            [b'%', b'{', rest @ ..] => owner(rest).unwrap_or((Piece::Byte(b'%'), &pattern[1..])),
            [byte, rest @ ..] => (Piece::Byte(*byte), rest),
        };
        Some(piece)
    })
}

/// The file name that `pattern` gives in process `pid`.
pub fn expand(pattern: &[u8], pid: usize) -> Result<Bytes, Errno> {
    let mut path = Bytes::new();
    for piece in pieces(pattern) {
        match piece {
            Piece::Byte(byte) => path.push(byte)?,
            Piece::Pid => write!(path, "{pid}")?,
            Piece::PidUnless(owner, _) if owner == pid => {}
            Piece::PidUnless(..) => write!(path, ".{pid}")?,
        }
    }
    Ok(path)
}

/// A pattern that gives the same name in process `pid`, even after `chdir`, and another in every other.
/// `listener` is the inode of a stream on which the user wants to hear of those others.
pub fn claim(pattern: &[u8], pid: usize, listener: Option<u64>) -> Result<Bytes, Errno> {
    let mut claimed = Bytes::new();
    if !pattern.starts_with(b"/")
        && let Ok(directory) = file::working_directory()
    {
        for &byte in directory.strip_suffix(b"/").unwrap_or(&directory).iter().chain(b"/") {
            push_literal(&mut claimed, byte)?;
        }
    }
    if pieces(pattern).any(|piece| !matches!(piece, Piece::Byte(_))) {
        claimed.extend(pattern)?;
        return Ok(claimed);
    }
    let path = expand(pattern, pid)?;
    path.iter().try_for_each(|&byte| push_literal(&mut claimed, byte))?;
    if !output::is_stream(&path) {
        match listener {
            Some(inode) => write!(claimed, "%{{{pid},{inode}}}"),
            None => write!(claimed, "%{{{pid}}}"),
        }?;
    }
    Ok(claimed)
}

/// The listener, if process `pid` writes to a name that the user did not give.
pub fn listener(pattern: &[u8], pid: usize) -> Option<u64> {
    pieces(pattern).find_map(|piece| match piece {
        Piece::PidUnless(owner, listener) if owner != pid => listener,
        _ => None,
    })
}

/// Adds `suffix` to the file's name, unless the pattern names a stream, which can be shared.
pub fn with_suffix(mut pattern: Bytes, suffix: &[u8], pid: usize) -> Result<Bytes, Errno> {
    if !suffix.is_empty() && !output::is_stream(&expand(&pattern, pid)?) {
        suffix.iter().try_for_each(|&byte| push_literal(&mut pattern, byte))?;
    }
    Ok(pattern)
}

fn push_literal(pattern: &mut Bytes, byte: u8) -> Result<(), Errno> {
    if byte == b'%' { pattern.extend(b"%%") } else { pattern.push(byte) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(pattern: &[u8], pid: usize) -> String {
        String::from_utf8(expand(pattern, pid).unwrap().to_vec()).unwrap()
    }

    #[test]
    fn only_known_forms_are_replaced() {
        assert_eq!(name(b"a-%p-%%p-%x-%{x}-%{-100%", 7), "a-7-%p-%x-%{x}-%{-100%");
        assert_eq!([name(b"a%{7}", 7), name(b"a%{7}", 8)], ["a", "a.8"]);
    }

    #[test]
    fn a_claim_keeps_the_owners_name_and_gives_others_their_own() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..2000 {
            let tail = (0..random.usize(..8)).map(|_| random.choice(*b"%%p{}7a").unwrap());
            let pattern: Vec<u8> = b"/no/such/".iter().copied().chain(tail).collect();
            let claimed = claim(&pattern, 7, random.bool().then_some(9)).unwrap();
            assert_eq!(name(&claimed, 7), name(&pattern, 7));
            assert_ne!(name(&claimed, 8), name(&claimed, 7));
            assert!(*claim(&claimed, 8, None).unwrap() == *claimed, "a child claimed {pattern:?} again");
        }
    }

    #[test]
    fn a_device_is_shared() {
        assert_eq!(name(&claim(b"/dev/null", 7, None).unwrap(), 8), "/dev/null");
    }
}
