//! The words of the stack on which a walk's outcome depended.

use super::Frame;
use super::rule::{Rule, SavedFp, Top};

const MOST_WORDS: usize = 64;

/// A later walk from the same place and depth finds the same calls if these words are unchanged.
pub struct Trail {
    /// It also depended on the frame pointer with which it began.
    pub uses_frame_pointer: bool,
    /// A frame had no unwind record, so what the walk read may not even be on the stack.
    has_guessed: bool,
    words: [usize; MOST_WORDS],
    len: usize,
    fp: usize,
    source_of_fp: Source,
}

#[derive(Clone, Copy)]
enum Source {
    Register,
    Word(usize),
    Noted,
}

impl Trail {
    pub(super) fn new(first: Frame) -> Self {
        let (words, source_of_fp) = ([0; MOST_WORDS], Source::Register);
        Self { uses_frame_pointer: false, has_guessed: false, words, len: 0, fp: first.fp, source_of_fp }
    }

    /// Their addresses. The first is that of the first return address. `None` if they are not known.
    pub fn words(&self) -> Option<&[usize]> {
        self.words.get(..self.len).filter(|_| !self.has_guessed)
    }

    fn note(&mut self, address: usize) {
        self.words.get_mut(self.len).map(|word| *word = address).unwrap_or_default();
        self.len += 1;
    }

    pub(super) fn step(&mut self, rule: Rule, caller: Frame) {
        self.note(caller.sp.wrapping_add_signed(rule.return_address as isize));
        self.has_guessed |= matches!((rule.top, rule.fp), (Top::FromFp(_), SavedFp::AtFp));
        if !matches!((rule.top, rule.fp), (Top::FromSp(_), SavedFp::Unchanged | SavedFp::FromTop(_))) {
            match std::mem::replace(&mut self.source_of_fp, Source::Noted) {
                Source::Register => self.uses_frame_pointer = true,
                Source::Word(address) => self.note(address),
                Source::Noted => {}
            }
        }
        if let Top::StoredNearFp(distance) = rule.top {
            self.note(self.fp.wrapping_add_signed(distance as isize));
        }
        self.source_of_fp = match rule.fp {
            SavedFp::Unchanged => self.source_of_fp,
            SavedFp::FromTop(distance) => Source::Word(caller.sp.wrapping_add_signed(distance as isize)),
            SavedFp::AtFp => Source::Word(self.fp),
        };
        self.fp = caller.fp;
    }
}
