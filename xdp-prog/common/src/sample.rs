//! What the tc program shows a worker of a popular response, for the filter's cache.

use crate::hot;

/// The longest response that fits a slot of the cache.
pub const MAX_MESSAGE_LEN: usize = 12 + hot::NAME_WORDS * 8 + 4 + hot::BODY_WORDS * 8;

/// The bits of a key's shape that [`hot::shape`] gives. The filter adds the rest.
pub const COMMON_SHAPE: u64 = (1 << 35) - 1;
/// Set in a shape if the validator sees AD in the query. The bits above it hash the address that
/// was asked, which may have a server of its own, and the EDNS size.
pub const ASKS_FOR_AD: u64 = 1 << 35;

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Sample {
    /// The key of the query that had the response's addresses, port and ID.
    pub shape: u64,
    pub hash: u64,
    /// The cache's generation, when both the query and the response passed.
    pub generation: u64,
    /// When the response passed, in monotonic nanoseconds.
    pub time: u64,
    pub len: u64,
    pub message: [u8; MAX_MESSAGE_LEN],
}
