//! A name as the wire has it. Hickory's `Name` is hashed, compared and cut a byte at a time. In
//! this form each of those is one operation on a slice, and an ancestor is a suffix.

use hickory_proto::rr::Name;
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};

const MAX_LEN: usize = 255;
const MAX_LABEL_LEN: u8 = 63;
const BLOCK: usize = 32;
const POINTER: u8 = 0xc0;

/// Absolute and uncompressed.
#[derive(Clone)]
pub struct WireName {
    buffer: [u8; MAX_LEN.next_multiple_of(BLOCK)],
    len: u8,
}

impl Default for WireName {
    /// The root.
    #[inline]
    fn default() -> Self {
        Self { buffer: [0; _], len: 1 }
    }
}

impl WireName {
    /// In lower case, so that equal names have equal bytes.
    #[inline]
    pub fn of(name: &Name) -> Self {
        let mut wire = Self::default();
        wire.set(name);
        wire.make_lowercase();
        wire
    }

    fn set(&mut self, name: &Name) {
        let mut len = 0;
        for label in name.iter() {
            // Hickory keeps its names within the limit.
            let Some([count, rest @ ..]) =
                self.buffer[..MAX_LEN - 1].get_mut(len..=len + label.len())
            else {
                break;
            };
            *count = label.len() as u8;
            rest.copy_from_slice(label);
            len += 1 + label.len();
        }
        self.len = len as u8 + 1;
    }

    /// Becomes the name at `at` in `message`, in the case that it has there, and returns where that
    /// ends. A pointer must lead to labels before those that it ends (RFC 1035 §4.1.4).
    pub fn read(&mut self, message: &[u8], mut at: usize) -> Option<usize> {
        let mut len = 0;
        let mut end = None;
        let mut start = at;
        let mut limit = message.len();
        loop {
            match *message[..limit].get(at)? {
                0 => break,
                count @ ..=MAX_LABEL_LEN => {
                    let label = message.get(at..=at + usize::from(count))?;
                    self.buffer.get_mut(len..len + label.len())?.copy_from_slice(label);
                    len += label.len();
                    at += label.len();
                }
                high @ POINTER.. => {
                    end.get_or_insert(at + 2);
                    at = u16::from_be_bytes([high - POINTER, *message.get(at + 1)?]).into();
                    limit = std::mem::replace(&mut start, at);
                }
                _ => return None,
            }
        }
        *self.buffer[..MAX_LEN].get_mut(len)? = 0;
        self.len = len as u8 + 1;
        Some(end.unwrap_or(at + 1))
    }

    #[inline]
    pub fn make_lowercase(&mut self) {
        // No label is long enough for its length to be taken for a letter.
        // Whole blocks, which take a few instructions each.
        let blocks = self.buffer.as_chunks_mut::<BLOCK>().0.iter_mut();
        blocks
            .take(usize::from(self.len).div_ceil(BLOCK))
            .for_each(|block| block.make_ascii_lowercase());
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.len.into()]
    }

    /// The bytes of the name, of its parent, and so on up to the root.
    #[inline]
    pub fn ancestors(&self) -> impl Iterator<Item = &[u8]> {
        Self::ancestors_of(self.bytes())
    }

    /// The same, from what [`Self::bytes`] gave.
    #[inline]
    pub fn ancestors_of(name: &[u8]) -> impl Iterator<Item = &[u8]> {
        std::iter::successors(Some(name), |name| {
            name.get(1 + usize::from(*name.first()?)..).filter(|parent| !parent.is_empty())
        })
    }

    pub fn to_name(&self) -> Name {
        to_name(self.bytes())
    }
}

/// For the bytes of a [`WireName`], or of one of its ancestors.
pub(crate) fn to_name(name: &[u8]) -> Name {
    Name::read(&mut BinDecoder::new(name)).unwrap_or_else(|_| Name::root())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Labels, ends and pointers in any order, with a stray byte here and there.
    fn message() -> impl Strategy<Value = Vec<u8>> {
        let label = |lens| {
            prop::collection::vec(prop::sample::select(b"aA\0\x01\xc0".to_vec()), lens)
                .prop_map(|label| [&[label.len() as u8][..], &label].concat())
        };
        let piece = prop_oneof![
            4 => label(1..4),
            4 => label(60..65),
            2 => Just(vec![0]),
            3 => (0..40_u8).prop_map(|to| vec![POINTER, to]),
            1 => any::<u8>().prop_map(|byte| vec![byte]),
        ];
        prop::collection::vec(piece, 0..16).prop_map(|pieces| pieces.concat())
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1035), cases: 5000, ..ProptestConfig::default() })]

        #[test]
        fn names_are_read_as_hickory_reads_them(message in message()) {
            let mut wire = WireName::default();
            for at in 0..=message.len() {
                let mut decoder = BinDecoder::new(&message).clone(at as u16);
                let theirs = Name::read(&mut decoder).ok();
                prop_assert_eq!(wire.read(&message, at), theirs.as_ref().map(|_| decoder.index()));
                let Some(theirs) = theirs else { continue };
                prop_assert!(wire.to_name().eq_case(&theirs));

                wire.make_lowercase();
                prop_assert_eq!(WireName::of(&theirs).bytes().to_vec(), wire.bytes());
                let ancestors = (0..=theirs.iter().len()).rev().map(|labels| theirs.trim_to(labels));
                prop_assert!(wire.ancestors().map(to_name).eq(ancestors));
            }
        }
    }

    #[test]
    fn the_longest_name_fits_and_no_longer_one() {
        let name = |last: u8| {
            let labels = [63, 63, 63, last].map(|len| vec![len; 1 + usize::from(len)]);
            [labels.concat(), vec![0]].concat()
        };
        let mut wire = WireName::default();
        assert_eq!(wire.read(&name(61), 0), Some(MAX_LEN));
        assert_eq!(WireName::of(&wire.to_name()).bytes(), name(61));
        assert_eq!(wire.read(&name(62), 0), None);
    }
}
