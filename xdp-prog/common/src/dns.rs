//! Constants of the DNS wire format (RFC 1035 §4.1), and the Internet checksum's arithmetic.

pub const HEADER_LEN: usize = 12;
pub const MAX_NAME_LEN: usize = 255;
pub const MAX_LABEL_LEN: usize = 63;
/// Type, class, TTL and RDLENGTH, which follow a record's owner name.
pub const RECORD_FIXED_LEN: usize = 10;
/// An OPT record with no options: the root name and the fixed fields.
pub const OPT_LEN: usize = 1 + RECORD_FIXED_LEN;
/// The two high bits of a label's first byte mark a compression pointer.
pub const POINTER: u8 = 0xc0;

/// Small enough not to be fragmented on any usual path (DNS Flag Day 2020).
pub const EDNS_SIZE: u16 = 1232;

pub const TYPE_A: u16 = 1;
pub const TYPE_SOA: u16 = 6;
pub const TYPE_TXT: u16 = 16;
pub const TYPE_SIG: u16 = 24;
pub const TYPE_AAAA: u16 = 28;
pub const TYPE_OPT: u16 = 41;
pub const TYPE_TSIG: u16 = 250;
pub const CLASS_IN: u16 = 1;
pub const CLASS_CH: u16 = 3;

pub const OPTION_NSID: u16 = 3;
pub const OPTION_COOKIE: u16 = 10;
pub const OPTION_PADDING: u16 = 12;

pub const QR: u16 = 0x8000;
pub const OPCODE: u16 = 0x7800;
pub const AA: u16 = 0x0400;
pub const TC: u16 = 0x0200;
pub const RD: u16 = 0x0100;
pub const RA: u16 = 0x0080;
pub const AD: u16 = 0x0020;
pub const CD: u16 = 0x0010;
pub const RCODE: u16 = 0x000f;
/// In the flags of an OPT record.
pub const DO: u16 = 0x8000;

pub const NOERROR: u16 = 0;
pub const SERVFAIL: u16 = 2;
pub const NXDOMAIN: u16 = 3;
pub const REFUSED: u16 = 5;

/// Whether a record of this type signs the whole message: TSIG (RFC 8945) or SIG(0) (RFC 2931).
#[inline(always)]
pub const fn signs_message(record_type: u16) -> bool {
    record_type == TYPE_TSIG || record_type == TYPE_SIG
}

/// The header flags of the SERVFAIL that replaces a response with `flags`.
#[inline(always)]
pub const fn servfail_flags(flags: u16) -> u16 {
    flags & (RD | RA | CD) | QR | SERVFAIL
}

/// The header flags of a reply that only sends its client to TCP.
#[inline(always)]
pub const fn truncated_flags(query_flags: u16) -> u16 {
    query_flags & (OPCODE | RD | CD) | QR | RA | TC
}

/// The header flags of the hosted resolver's reply. AD goes only to a client that set AD or DO
/// (RFC 6840 §5.8).
#[inline(always)]
pub const fn reply_flags(query_flags: u16, dnssec_ok: bool, rcode: u8, secure: bool) -> u16 {
    let shows_ad = secure && (query_flags & AD != 0 || dnssec_ok);
    query_flags & (RD | CD) | QR | RA | rcode as u16 | if shows_ad { AD } else { 0 }
}

/// Reduces a sum of words to their 16-bit one's-complement sum (RFC 1071).
#[inline(always)]
pub const fn fold(sum: u64) -> u16 {
    let sum = (sum & 0xffff_ffff) + (sum >> 32);
    let sum = (sum & 0xffff) + (sum >> 16);
    let sum = (sum & 0xffff) + (sum >> 16);
    (sum + (sum >> 16)) as u16
}

/// The UDP checksum for a sum of words. Zero means "none", so it is sent as all ones (RFC 768).
#[inline(always)]
pub const fn udp_checksum(sum: u64) -> u16 {
    match !fold(sum) {
        0 => 0xffff,
        checksum => checksum,
    }
}
