//! Lets `dig +https` ask an IPv6 address.
//!
//! dig 9.18 leaves the brackets out of `:authority`, as in `2001:db8::53:443`. h2 resets such a
//! request before we see it. We have no use for the field, so it is overwritten on its way to h2.
//! A connection's later requests take it from HPACK's table, so only the first needs this.

const PREFACE_LEN: usize = 24;
const FRAME_HEADER_LEN: usize = 9;
const HEADERS: u8 = 1;

// How dig's header block starts (RFC 7541 §6.1, §6.2.1, Appendix A).
const GET: u8 = 0x82;
const POST: u8 = 0x83;
const HTTPS: u8 = 0x87;
const NEW_AUTHORITY: u8 = 0x41;
const HUFFMAN: u8 = 0x80;
/// The greatest length that takes one byte.
const LONGEST: u8 = HUFFMAN | 126;

pub(super) struct AuthorityRepair {
    /// How far off the next frame is. `None` once there is nothing more to look for.
    next_frame: Option<usize>,
}

impl AuthorityRepair {
    pub(super) fn new() -> Self {
        Self { next_frame: Some(PREFACE_LEN) }
    }

    /// Takes each read in turn. It gives up if the bytes that matter are split between two.
    pub(super) fn apply(&mut self, read: &mut [u8]) {
        while let Some(at) = self.next_frame.take() {
            if at >= read.len() {
                self.next_frame = Some(at - read.len());
                return;
            }
            let Some((header, rest)) = read[at..].split_first_chunk_mut::<FRAME_HEADER_LEN>()
            else {
                return;
            };
            let len = u32::from_be_bytes([0, header[0], header[1], header[2]]) as usize;
            if header[3] != HEADERS {
                self.next_frame = Some(at + FRAME_HEADER_LEN + len);
            } else if let Some(block) = rest.get_mut(..len) {
                repair(block);
            }
        }
    }
}

fn repair(block: &mut [u8]) {
    if let [GET | POST, HTTPS, NEW_AUTHORITY, len @ HUFFMAN..=LONGEST, rest @ ..] = block
        && let Some(value) = rest.get_mut(..usize::from(*len - HUFFMAN))
        && colons(value) >= 2
    {
        // This is shorter than the decoded text, so our table drops nothing that the client's has.
        *len -= HUFFMAN;
        value.fill(b'x');
    }
}

/// Counts those in Huffman-coded text, as far as its first bracket or other long code. The code is
/// canonical, so a symbol's first seven bits give its length (RFC 7541 Appendix B).
fn colons(text: &[u8]) -> usize {
    let (mut bit, mut count) = (0, 0);
    loop {
        let byte = |at| text.get(at).copied().unwrap_or(u8::MAX);
        let window = u16::from_be_bytes([byte(bit / 8), byte(bit / 8 + 1)]) << (bit % 8);
        bit += match window >> 9 {
            ..0x28 => 5,
            0x28..0x5c => 6,
            0x5c => {
                count += 1;
                7
            }
            _ => return count,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn connection(authority: &str) -> Vec<u8> {
        let value = data_encoding::HEXLOWER.decode(authority.as_bytes()).unwrap();
        let len = value.len() as u8;
        let settings = [0, 0, 0, 4, 0, 0, 0, 0, 0];
        let headers = [0, 0, 4 + len, HEADERS, 4, 0, 0, 0, 1];
        let block = [POST, HTTPS, NEW_AUTHORITY, HUFFMAN | len];
        [&[0; PREFACE_LEN][..], &settings, &headers, &block, &value].concat()
    }

    fn repaired(mut wire: Vec<u8>, cut: usize) -> Vec<u8> {
        let (mut repair, (first, second)) = (AuthorityRepair::new(), wire.split_at_mut(cut));
        repair.apply(first);
        repair.apply(second);
        wire
    }

    #[test]
    fn only_an_ipv6_address_without_brackets_is_overwritten() {
        let bare = connection("10001b9246f5cb8db371a699"); // 2001:db8::53:443
        for cut in [0, 10, PREFACE_LEN, PREFACE_LEN + FRAME_HEADER_LEN] {
            assert!(repaired(bare.clone(), cut).ends_with(b"\x41\x0cxxxxxxxxxxxx"), "{cut}");
        }
        // [::1]:443, and 192.0.2.53:443
        for sound in ["ffddcb81ffe5c69a67", "0be25c0b8976d9b8d34cff"].map(connection) {
            assert!((0..sound.len()).all(|cut| repaired(sound.clone(), cut) == sound));
        }
    }
}
