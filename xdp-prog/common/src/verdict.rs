//! The one verdict function (RFC 8509 §2.1 and §2.2).

use crate::dns::{AD, CD, NOERROR, NXDOMAIN, OPCODE, RCODE, TYPE_A, TYPE_AAAA};
use crate::{Label, Spelling};

/// The versions of the sentinel that are switched on. A response is processed if any applies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dialects(pub u32);

impl Dialects {
    pub const NONE: Self = Self(0);
    pub const RFC_8509: Self = Self(1);
    /// RFC 8509's labels, but AD must be set in the response where the RFC wants CD clear.
    pub const DRAFT_10: Self = Self(2);
    /// The `kskroll-sentinel-` labels.
    pub const DRAFT_02: Self = Self(4);
    pub const ALL: Self = Self(7);

    #[inline(always)]
    const fn has(self, dialect: Self) -> bool {
        self.0 & dialect.0 != 0
    }

    /// Whether a Secure response with these header flags and this question is processed.
    #[inline(always)]
    pub const fn apply_to(self, spelling: Spelling, flags: u16, qtype: u16) -> bool {
        let checking = flags & CD == 0;
        let wanted = match spelling {
            Spelling::RootKey => {
                self.has(Self::RFC_8509) && checking || self.has(Self::DRAFT_10) && flags & AD != 0
            }
            Spelling::KskRoll => self.has(Self::DRAFT_02) && checking,
        };
        wanted && flags & OPCODE == 0 && matches!(qtype, TYPE_A | TYPE_AAAA)
    }

    /// What becomes of `response`, given whether the key that it asks about is trusted.
    #[inline(always)]
    pub const fn verdict(self, response: &Response, trusted: bool) -> Verdict {
        let Response { label, flags, qtype, secure } = *response;
        let answered = matches!(flags & RCODE, NOERROR | NXDOMAIN);
        if !(secure && answered && self.apply_to(label.spelling, flags, qtype)) {
            Verdict::NotApplicable
        } else if label.is_ta == trusted {
            Verdict::Original
        } else {
            Verdict::ServFail
        }
    }
}

impl core::ops::BitOr for Dialects {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// What the verdict needs to know of a response whose leftmost label is a sentinel.
#[derive(Clone, Copy, Debug)]
pub struct Response {
    pub label: Label,
    /// The header's flags, opcode and rcode.
    pub flags: u16,
    pub qtype: u16,
    /// Whether the whole answer validated as Secure.
    pub secure: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// A precondition of §2.1 is not met.
    NotApplicable,
    Original,
    ServFail,
}

/// A set of key tags, one bit each.
#[derive(Clone, PartialEq, Eq)]
pub struct TagSet([u64; Self::WORDS]);

impl TagSet {
    pub const WORDS: usize = (1 << 16) / 64;

    /// The word and the bit in it that stand for `tag`.
    #[inline(always)]
    pub const fn position(tag: u16) -> (usize, u64) {
        (tag as usize / 64, 1 << (tag % 64))
    }

    #[inline]
    pub const fn contains(&self, tag: u16) -> bool {
        let (word, bit) = Self::position(tag);
        self.0[word] & bit != 0
    }

    pub const fn words(&self) -> &[u64; Self::WORDS] {
        &self.0
    }

    /// The tags, in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = u16> {
        (0..=u16::MAX).filter(|&tag| self.contains(tag))
    }
}

impl FromIterator<u16> for TagSet {
    fn from_iter<I: IntoIterator<Item = u16>>(tags: I) -> Self {
        let mut words = [0; Self::WORDS];
        for (word, bit) in tags.into_iter().map(Self::position) {
            words[word] |= bit;
        }
        Self(words)
    }
}

impl core::fmt::Debug for TagSet {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dns::{QR, SERVFAIL};
    use Verdict::*;

    fn response(is_ta: bool) -> Response {
        let label = Label { spelling: Spelling::RootKey, is_ta, key_tag: 20326 };
        Response { label, flags: QR, qtype: TYPE_A, secure: true }
    }

    #[test]
    fn the_table_of_section_2_2() {
        let verdict = |is_ta, trusted| Dialects::RFC_8509.verdict(&response(is_ta), trusted);
        assert_eq!([verdict(true, true), verdict(true, false)], [Original, ServFail]);
        assert_eq!([verdict(false, true), verdict(false, false)], [ServFail, Original]);
    }

    #[test]
    fn each_precondition_of_section_2_1() {
        let base = response(true);
        for unmet in [
            Response { secure: false, ..base },
            Response { flags: QR | CD, ..base },
            Response { flags: QR | 0x2000, ..base },
            Response { flags: QR | SERVFAIL, ..base },
            Response { qtype: 16, ..base },
        ] {
            assert_eq!(Dialects::RFC_8509.verdict(&unmet, false), NotApplicable, "{unmet:?}");
        }
        assert_eq!(Dialects::NONE.verdict(&base, false), NotApplicable);
        assert_eq!(Dialects::DRAFT_02.verdict(&base, false), NotApplicable);
    }

    #[test]
    fn draft_10_looks_at_ad_and_not_at_cd() {
        let verdict =
            |flags| Dialects::DRAFT_10.verdict(&Response { flags, ..response(true) }, false);
        assert_eq!([verdict(QR), verdict(QR | AD | CD)], [NotApplicable, ServFail]);
    }
}
