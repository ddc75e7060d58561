//! Recognises sentinel labels, in code that the eBPF verifier accepts: every index is a constant.

/// A label's first 32 bytes, as little-endian words. The longest sentinel label has 30.
pub type Window = [u64; 4];

/// The two families of labels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spelling {
    /// `root-key-sentinel-…` with exactly five decimal digits (RFC 8509 §2.1).
    RootKey,
    /// `kskroll-sentinel-…` with one to four hexadecimal digits: draft 02 sets no width.
    KskRoll,
}

/// The question that a sentinel label asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub spelling: Spelling,
    /// True for `is-ta`, false for `not-ta`.
    pub is_ta: bool,
    pub key_tag: u16,
}

impl Label {
    /// Reads one label, given without its length byte.
    #[inline]
    pub fn parse(label: &[u8]) -> Option<Self> {
        if !Self::may_start(label.len(), *label.first()?) {
            return None;
        }
        Self::from_window(label.len(), window_of(label))
    }

    /// A test on two bytes that nearly every ordinary label fails.
    #[inline(always)]
    pub const fn may_start(len: usize, first: u8) -> bool {
        matches!(len, 24..=30) && matches!(first | 0x20, b'r' | b'k')
    }

    /// Reads the label in the first `len` bytes of `window`. The other bytes may hold anything.
    #[inline(always)]
    pub fn from_window(len: usize, window: Window) -> Option<Self> {
        let (spelling, is_ta, key_tag) = if starts_with(window, b"root-key-sentinel-is-ta-") {
            (Spelling::RootKey, true, decimal::<24>(window, len)?)
        } else if starts_with(window, b"root-key-sentinel-not-ta-") {
            (Spelling::RootKey, false, decimal::<25>(window, len)?)
        } else if starts_with(window, b"kskroll-sentinel-is-ta-") {
            (Spelling::KskRoll, true, hexadecimal::<23>(window, len)?)
        } else if starts_with(window, b"kskroll-sentinel-not-ta-") {
            (Spelling::KskRoll, false, hexadecimal::<24>(window, len)?)
        } else {
            return None;
        };
        Some(Self { spelling, is_ta, key_tag })
    }
}

impl core::fmt::Display for Label {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        let sense = if self.is_ta { "is" } else { "not" };
        match self.spelling {
            Spelling::RootKey => write!(f, "root-key-sentinel-{sense}-ta-{:05}", self.key_tag),
            Spelling::KskRoll => write!(f, "kskroll-sentinel-{sense}-ta-{:04x}", self.key_tag),
        }
    }
}

/// Compares eight bytes at a time, in any letter case.
#[inline(always)]
fn starts_with<const N: usize>(window: Window, prefix: &[u8; N]) -> bool {
    let (prefix, used) = (window_of(prefix), window_of(&[0xff; N]));
    let difference = |word: usize| {
        // Letters have 0x40 set and hyphens do not. Folding a hyphen would let a CR match it.
        let case_bits = (prefix[word] & 0x4040_4040_4040_4040) >> 1;
        ((window[word] | case_bits) ^ prefix[word]) & used[word]
    };
    difference(0) | difference(1) | difference(2) | difference(3) == 0
}

/// `bytes` must fit the window.
#[inline(always)]
fn window_of(bytes: &[u8]) -> Window {
    let mut padded = [[0; 8]; 4];
    padded.as_flattened_mut()[..bytes.len()].copy_from_slice(bytes);
    let [a, b, c, d] = padded;
    [u64::from_le_bytes(a), u64::from_le_bytes(b), u64::from_le_bytes(c), u64::from_le_bytes(d)]
}

#[inline(always)]
fn digit(window: Window, at: usize, radix: u32) -> Option<u32> {
    char::from((window[at / 8] >> (at % 8 * 8)) as u8).to_digit(radix)
}

#[inline(always)]
fn decimal<const START: usize>(window: Window, len: usize) -> Option<u16> {
    if len != START + 5 {
        return None;
    }
    let place = |at: usize, value: u32| Some(digit(window, START + at, 10)? * value);
    let tag = place(0, 10_000)? + place(1, 1000)? + place(2, 100)? + place(3, 10)? + place(4, 1)?;
    u16::try_from(tag).ok()
}

#[inline(always)]
fn hexadecimal<const START: usize>(window: Window, len: usize) -> Option<u16> {
    if len <= START || len > START + 4 {
        return None;
    }
    let append = |tag: u32, at: usize| {
        if START + at < len { Some(tag << 4 | digit(window, START + at, 16)?) } else { Some(tag) }
    };
    Some(append(append(append(append(0, 0)?, 1)?, 2)?, 3)? as u16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_label_reads_back_in_either_case() {
        for key_tag in 0..=u16::MAX {
            for spelling in [Spelling::RootKey, Spelling::KskRoll] {
                let label = Label { spelling, is_ta: key_tag % 3 == 0, key_tag };
                assert_eq!(Label::parse(label.to_string().as_bytes()), Some(label));
                assert_eq!(Label::parse(label.to_string().to_uppercase().as_bytes()), Some(label));
            }
        }
    }

    #[test]
    fn near_misses_are_ordinary_labels() {
        for label in [
            "root-key-sentinel-is-ta-65536",
            "root-key-sentinel-is-ta-0042",
            "root-key-sentinel-is-ta-000042",
            "root-key-sentinel-is-ta-+0042",
            "root-key-sentinel-is-ta-4f66a",
            "root-key-sentinel-is-ta-",
            "root-key-sentinel-not-ta-2032",
            "root\rkey-sentinel-is-ta-20326",
            "xroot-key-sentinel-is-ta-20326",
            "kskroll-sentinel-is-ta-20326",
            "kskroll-sentinel-not-ta-",
            "kskroll-sentinel-is-ta-4g66",
            "",
        ] {
            assert_eq!(Label::parse(label.as_bytes()), None, "{label:?}");
        }
    }

    #[test]
    fn hexadecimal_tags_need_no_padding() {
        assert_eq!(Label::parse(b"kskroll-sentinel-is-ta-2a").unwrap().key_tag, 42);
    }
}
