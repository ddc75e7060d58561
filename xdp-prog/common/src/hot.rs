//! The in-kernel cache of the hottest answers: an array that workers fill and XDP reads.
//!
//! A key may lie in either slot of a pair. A slot is written only after it has been out of use for
//! a grace period, far longer than a program runs, so a reader needs no lock.

use crate::maps::Word;

/// Room for a name of 96 bytes.
pub const NAME_WORDS: usize = 12;
/// Room for 336 bytes of records. With the longest name, a reply still fits in the 512 bytes that
/// every client accepts, so the EDNS size never matters here.
pub const BODY_WORDS: usize = 42;
pub const MAX_RECORDS: usize = 8;

#[repr(C)]
pub struct Slot {
    /// The monotonic time in nanoseconds until which it is served. It is written last.
    pub until: Word,
    pub generation: Word,
    pub shape: Word,
    /// Set by a hit, and cleared by an entry that would like the slot.
    pub used: Word,
    /// When the TTLs reach zero, on the same clock.
    pub expires: Word,
    pub summary: Word,
    /// Sixteen bits for each record: the offset of its TTL in the body. Zero ends the list.
    pub ttl_offsets: [Word; MAX_RECORDS / 4],
    /// The body's last eight bytes, so that it can be copied in whole words.
    pub body_end: Word,
    /// The earliest time at which it may be written again.
    pub free_at: Word,
    /// In lower case, and padded with zeroes.
    pub name: [Word; NAME_WORDS],
    /// All that follows the question, OPT record included.
    pub body: [Word; BODY_WORDS],
}

/// All of a key but the name's bytes.
#[inline(always)]
pub const fn shape(
    name_len: usize,
    qtype: u16,
    edns: bool,
    dnssec_ok: bool,
    checking_disabled: bool,
) -> u64 {
    let bits = edns as u64 | (dnssec_ok as u64) << 1 | (checking_disabled as u64) << 2;
    name_len as u64 | (qtype as u64) << 16 | bits << 32
}

/// Lowers eight letters at once.
#[inline(always)]
pub const fn to_lowercase(word: u64) -> u64 {
    const EACH: u64 = 0x0101_0101_0101_0101;
    let ascii = word & (0x7f * EACH);
    let (from_a, past_z) =
        (ascii + (0x80 - b'A' as u64) * EACH, ascii + (0x7f - b'Z' as u64) * EACH);
    word | (from_a & !past_z & !word & (0x80 * EACH)) >> 2
}

/// Folds a word into a hash, whose high bits are the good ones.
#[inline(always)]
pub const fn mix(hash: u64, word: u64) -> u64 {
    (hash.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// The two slots of a key, from its shape mixed with each word of its name.
#[inline(always)]
pub const fn slots(hash: u64, mask: u64) -> [u32; 2] {
    let first = (mix(hash, 0) >> 40 & mask) as u32;
    [first, first ^ 1]
}

/// What a reply's header needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    pub body_len: u16,
    pub answers: u8,
    pub authorities: u8,
    pub rcode: u8,
    pub secure: bool,
}

impl Summary {
    #[inline(always)]
    pub const fn to_word(self) -> u64 {
        let [low, high] = self.body_len.to_le_bytes();
        u64::from_le_bytes([
            low,
            high,
            self.answers,
            self.authorities,
            self.rcode,
            self.secure as u8,
            0,
            0,
        ])
    }

    #[inline(always)]
    pub const fn from_word(word: u64) -> Self {
        let [low, high, answers, authorities, rcode, secure, ..] = word.to_le_bytes();
        Self {
            body_len: u16::from_le_bytes([low, high]),
            answers,
            authorities,
            rcode,
            secure: secure != 0,
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn lowering_a_word_changes_just_its_letters() {
        for (a, b) in (0..=u8::MAX).flat_map(|a| (0..=u8::MAX).map(move |b| (a, b))) {
            let bytes = [a, b, b, a, a, a, b, b];
            assert_eq!(
                super::to_lowercase(u64::from_le_bytes(bytes)).to_le_bytes(),
                bytes.map(|byte| byte.to_ascii_lowercase())
            );
        }
    }
}
