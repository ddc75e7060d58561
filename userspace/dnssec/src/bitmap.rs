//! The list of types in an NSEC or NSEC3 record (RFC 4034 §4.1.2).

use hickory_proto::rr::RecordType;

#[derive(Clone, Copy)]
pub(crate) struct TypeBitmap<'a>(pub(crate) &'a [u8]);

impl<'a> TypeBitmap<'a> {
    pub(crate) fn has(self, record_type: RecordType) -> bool {
        let [wanted, bit] = u16::from(record_type).to_be_bytes();
        self.windows().any(|(window, bits)| window == wanted && is_set(bits, bit))
    }

    pub(crate) fn types(self) -> impl Iterator<Item = RecordType> + 'a {
        self.windows().flat_map(|(window, bits)| {
            let set = (0..=u8::MAX).filter(|&bit| is_set(bits, bit));
            set.map(move |bit| u16::from_be_bytes([window, bit]).into())
        })
    }

    fn windows(self) -> impl Iterator<Item = (u8, &'a [u8])> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let [window, len, tail @ ..] = rest else { return None };
            let bits;
            (bits, rest) = tail.split_at_checked((*len).into())?;
            Some((*window, bits))
        })
    }
}

fn is_set(bits: &[u8], bit: u8) -> bool {
    bits.get(usize::from(bit / 8)).is_some_and(|byte| byte & 0x80 >> (bit % 8) != 0)
}

#[cfg(test)]
mod tests {
    use hickory_proto::rr::RecordType::{A, AAAA, CAA, MX};

    use super::*;

    #[test]
    fn types_are_read_from_every_whole_window() {
        let bitmap = TypeBitmap(&[0, 2, 0x40, 0x01, 1, 1, 0x40, 2, 9, 0xff]);
        assert_eq!(bitmap.types().collect::<Vec<_>>(), [A, MX, CAA]);
        assert!(bitmap.has(CAA) && !bitmap.has(AAAA));
    }
}
