//! Writes a message, with its names compressed (RFC 1035 §4.1.4).

use hickory_proto::rr::RecordType;

use crate::WireName;
use crate::rdata::{self, Part};

const POINTER: u16 = 0xc000;
const MAX_OFFSET: usize = 0x3fff;
/// These bound the searching that a huge answer can cause.
const MAX_TARGETS: usize = 64;
const MAX_COMPRESSED_NAMES: usize = 120;

pub struct Encoder {
    /// Fixed fields are written straight into this.
    pub message: Vec<u8>,
    /// Where the labels begin that a pointer may lead to.
    targets: [u16; MAX_TARGETS],
    target_count: usize,
    name_count: usize,
}

impl Encoder {
    pub fn with_capacity(bytes: usize) -> Self {
        let message = Vec::with_capacity(bytes);
        Self { message, targets: [0; _], target_count: 0, name_count: 0 }
    }

    pub fn name(&mut self, name: &WireName) {
        self.name_count += 1;
        if self.name_count > MAX_COMPRESSED_NAMES {
            return self.message.extend_from_slice(name.bytes());
        }
        let is_in_reach = self.message.len() + name.bytes().len() <= MAX_OFFSET;
        let earlier = self.target_count;
        for suffix in name.ancestors().filter(|suffix| suffix.len() > 1) {
            let mut targets = self.targets[..earlier].iter();
            if let Some(target) = targets.find(|&&target| self.has_at(target.into(), suffix)) {
                return self.message.extend_from_slice(&(POINTER | target).to_be_bytes());
            }
            if is_in_reach && self.target_count < MAX_TARGETS {
                self.targets[self.target_count] = self.message.len() as u16;
                self.target_count += 1;
            }
            self.message.extend_from_slice(&suffix[..=suffix[0].into()]);
        }
        self.message.push(0);
    }

    /// Whether the name that was written at `at` is `name`, letter case and all.
    fn has_at(&self, mut at: usize, mut name: &[u8]) -> bool {
        loop {
            match self.message.get(at..) {
                Some(&[high @ 0xc0..=0xff, low, ..]) => {
                    at = (u16::from_be_bytes([high, low]) - POINTER).into();
                }
                Some([0, ..]) => return name == [0],
                Some(written @ [count, ..]) if name.first() == Some(count) => {
                    let (label, rest) = name.split_at(1 + usize::from(*count));
                    if !written.starts_with(label) {
                        return false;
                    }
                    at += label.len();
                    name = rest;
                }
                _ => return false,
            }
        }
    }

    /// A record's data, after its length. `None` if it is malformed.
    pub fn rdata(&mut self, record_type: RecordType, data: &[u8]) -> Option<()> {
        self.message.extend_from_slice(&[0; 2]);
        let start = self.message.len();
        if rdata::may_be_compressed(record_type) {
            rdata::split(record_type, data, 0..data.len(), |part| match part {
                Part::Bytes(bytes) => self.message.extend_from_slice(bytes),
                Part::Name(name) => self.name(name),
            })?;
        } else {
            self.message.extend_from_slice(data);
        }
        let len = u16::try_from(self.message.len() - start).ok()?;
        self.message[start - 2..start].copy_from_slice(&len.to_be_bytes());
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use hickory_proto::rr::Name;
    use hickory_proto::serialize::binary::{BinEncodable, BinEncoder};
    use proptest::prelude::*;

    use super::*;
    use crate::names;

    fn name() -> impl Strategy<Value = Name> {
        let label = prop::sample::select(vec![&b"a"[..], b"A", b"b", b"aa", b"\0", b"\xc0\x0c"]);
        prop::collection::vec(label, 0..5).prop_map(|labels| Name::from_labels(labels).unwrap())
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1035), cases: 1000, ..ProptestConfig::default() })]

        #[test]
        fn names_are_compressed_as_hickory_compresses_them(
            padding in prop_oneof![0..20_usize, 16_300..16_400_usize],
            records in prop::collection::vec((name(), name()), 0..80),
        ) {
            let mut ours = Encoder::with_capacity(0);
            let mut message = Vec::new();
            let mut theirs = BinEncoder::new(&mut message);
            ours.message.resize(padding, 0);
            theirs.emit_vec(&ours.message).unwrap();
            for (owner, exchange) in records {
                let mut data = vec![0, 10];
                names::write(&exchange, &mut data);
                ours.name(&WireName::of(&owner));
                ours.rdata(RecordType::MX, &data).unwrap();

                owner.to_lowercase().emit(&mut theirs).unwrap();
                let len = theirs.place::<u16>().unwrap();
                theirs.emit_u16(10).unwrap();
                exchange.emit(&mut theirs).unwrap();
                let written = theirs.len_since_place(&len) as u16;
                len.replace(&mut theirs, written).unwrap();
            }
            prop_assert_eq!(ours.message, message);
        }
    }
}
