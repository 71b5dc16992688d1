//! This module stores sets of positions along one axis as bits, 64 to a word.

use crate::Span;

/// A word holds this many positions.
pub(super) const WORD: usize = u64::BITS as usize;

/// Returns the words that a span touches, each with the bits that lie inside it.
pub(super) fn words(span: Span) -> impl Iterator<Item = (usize, u64)> {
    let touched = span.start as usize / WORD..(span.end as usize).div_ceil(WORD);
    touched.map(move |word| (word, bits_inside(span, word)))
}

/// Returns the bits of a word that lie inside the span. The span must touch the word.
pub(super) fn bits_inside(span: Span, word: usize) -> u64 {
    let first = span.start as usize;
    let last = span.end as usize - 1;
    let from = if word == first / WORD { u64::MAX << (first % WORD) } else { u64::MAX };
    let to = if word == last / WORD { u64::MAX >> (WORD - 1 - last % WORD) } else { u64::MAX };
    from & to
}

/// Returns the positions of a word's set bits.
pub(super) fn positions(word: usize, mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let offset = (bits != 0).then(|| bits.trailing_zeros())?;
        bits &= bits - 1;
        Some(word * WORD + offset as usize)
    })
}

/// A `Multiset` is a set in which a position can be held several times.
pub(super) struct Multiset {
    /// Says how often each position is held.
    counts: Vec<i32>,
    /// Has a bit set for each position that is held at all.
    pub words: Vec<u64>,
}

impl Multiset {
    /// Returns an empty set with room for this many words.
    pub fn new(words: usize) -> Self {
        Self { counts: vec![0; words * WORD], words: vec![0; words] }
    }

    /// Adds copies of a position, or removes them if `copies` is negative.
    pub fn add(&mut self, position: u32, copies: i32) {
        let position = position as usize;
        self.counts[position] += copies;
        let word = &mut self.words[position / WORD];
        *word &= !(1 << (position % WORD));
        *word |= u64::from(self.counts[position] > 0) << (position % WORD);
    }

    /// Returns the last member at or before the position. There must be one.
    pub fn last_up_to(&self, position: usize) -> usize {
        let mut word = position / WORD;
        let mut bits = self.words[word] & (u64::MAX >> (WORD - 1 - position % WORD));
        while bits == 0 {
            word -= 1;
            bits = self.words[word];
        }
        word * WORD + bits.ilog2() as usize
    }
}
