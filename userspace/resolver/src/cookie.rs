//! DNS cookies (RFC 7873), in the form that servers of any make can share (RFC 9018).

use std::hash::Hasher;
use std::net::IpAddr;

use siphasher::sip::SipHasher24;

/// The client's eight bytes, then our version, three reserved bytes, the time and the hash.
pub(crate) type Cookie = [u8; 24];
pub(crate) type Secret = [u8; 16];

const VERSION: u8 = 1;
/// In seconds, from a cookie's time (RFC 9018 §4.3). The other server's clock may be ahead.
const VALID: std::ops::RangeInclusive<i32> = -300..=3600;
const RENEW_AFTER: i32 = 1800;

/// What a query's COOKIE option shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Absent,
    Malformed,
    ClientOnly,
    /// It has a server cookie that is too old, or was made for another address or by another server.
    Invalid,
    /// The client receives what is sent to its address.
    Valid,
}

/// Returns the cookie for the reply too. The first of `secrets` makes new ones. `now` is in
/// seconds since 1970, modulo 2³².
pub(crate) fn judge(
    option: &[u8],
    client: IpAddr,
    secrets: &[Secret],
    now: u32,
) -> (Standing, Option<Cookie>) {
    let Some((client_cookie, server_cookie)) = option.split_first_chunk::<8>() else {
        return (Standing::Malformed, None);
    };
    let fresh = || secrets.first().map(|secret| make(client_cookie, client, secret, now));
    match server_cookie.len() {
        0 => return (Standing::ClientOnly, fresh()),
        8..=32 => {}
        _ => return (Standing::Malformed, None),
    }
    let Ok(given @ [_, _, _, _, _, _, _, _, VERSION, ..]) = Cookie::try_from(option) else {
        return (Standing::Invalid, fresh());
    };
    let age = now.wrapping_sub(u32::from_be_bytes(given.as_chunks().0[3])) as i32;
    let given_hash = u64::from_le_bytes(given.as_chunks().0[2]);
    match secrets.iter().position(|secret| hash(&given, client, secret) == given_hash) {
        Some(0) if VALID.contains(&age) && age <= RENEW_AFTER => (Standing::Valid, Some(given)),
        Some(_) if VALID.contains(&age) => (Standing::Valid, fresh()),
        _ => (Standing::Invalid, fresh()),
    }
}

fn make(client_cookie: &[u8; 8], client: IpAddr, secret: &Secret, now: u32) -> Cookie {
    let mut cookie = [0; 24];
    cookie[..8].copy_from_slice(client_cookie);
    cookie[8] = VERSION;
    cookie[12..16].copy_from_slice(&now.to_be_bytes());
    let hash = hash(&cookie, client, secret);
    cookie[16..].copy_from_slice(&hash.to_le_bytes());
    cookie
}

/// Over all of the cookie before the hash, and the client's address (RFC 9018 §4.4).
fn hash(cookie: &Cookie, client: IpAddr, secret: &Secret) -> u64 {
    let mut hasher = SipHasher24::new_with_key(secret);
    hasher.write(&cookie[..16]);
    match client.to_canonical() {
        IpAddr::V4(v4) => hasher.write(&v4.octets()),
        IpAddr::V6(v6) => hasher.write(&v6.octets()),
    }
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLIENT: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(198, 51, 100, 100));
    const SECRET: Secret = 0xe5e973e5a6b2a43f48e7dc849e37bfcf_u128.to_be_bytes();
    const CLIENT_COOKIE: [u8; 8] = 0x2464c4abcf10c957_u64.to_be_bytes();
    const THEN: u32 = 1_559_731_985;

    fn first() -> Cookie {
        make(&CLIENT_COOKIE, CLIENT, &SECRET, THEN)
    }

    #[test]
    fn a_new_cookie_is_that_of_rfc_9018_appendix_a_1() {
        assert_eq!(first()[8..], 0x010000005cf79f111f8130c3eee29480_u128.to_be_bytes());
        let judged = judge(&CLIENT_COOKIE, CLIENT, &[SECRET], THEN);
        assert_eq!(judged, (Standing::ClientOnly, Some(first())));
    }

    #[test]
    fn a_cookie_lasts_an_hour_and_is_renewed_after_half_of_it() {
        use Standing::{Invalid, Valid};
        for (age, standing, is_kept) in [
            (-301, Invalid, false),
            (-300, Valid, true),
            (1800, Valid, true),
            (1801, Valid, false),
            (3600, Valid, false),
            (3601, Invalid, false),
        ] {
            let (found, next) = judge(&first(), CLIENT, &[SECRET], THEN.wrapping_add_signed(age));
            assert_eq!((found, next == Some(first())), (standing, is_kept), "{age}");
        }
    }

    #[test]
    fn a_cookie_holds_only_unchanged_for_its_address_and_under_a_known_secret() {
        let standing = |cookie: &[u8], client, secrets| judge(cookie, client, secrets, THEN).0;
        for bit in 0..24 * 8 {
            let mut changed = first();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(standing(&changed, CLIENT, &[SECRET]), Standing::Invalid, "{bit}");
        }
        assert_eq!(standing(&first(), [198, 51, 100, 101].into(), &[SECRET]), Standing::Invalid);
        assert_eq!(standing(&first(), CLIENT, &[[7; 16]]), Standing::Invalid);
        let renewed = make(&CLIENT_COOKIE, CLIENT, &[7; 16], THEN);
        let judged = judge(&first(), CLIENT, &[[7; 16], SECRET], THEN);
        assert_eq!(judged, (Standing::Valid, Some(renewed)));
    }

    #[test]
    fn only_the_lengths_of_rfc_7873_are_well_formed() {
        for len in 0..50 {
            let is_malformed =
                judge(&vec![1; len], CLIENT, &[SECRET], THEN).0 == Standing::Malformed;
            assert_eq!(is_malformed, !matches!(len, 8 | 16..=40), "{len}");
        }
    }
}
