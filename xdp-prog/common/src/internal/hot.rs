//! What the two high bytes of a slot's [`Summary`](crate::hot::Summary) say of its body.

/// An OPT record with an Extended DNS Error and a line of text.
pub const MAX_OPT_LEN: usize = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Layout {
    /// Of the OPT record, which ends the body. Zero if there is none.
    pub opt_len: u8,
    pub rotation: Rotation,
}

/// Addresses that take turns to come first: records in a row, each owned by a compression pointer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rotation {
    /// The number of the first among the body's records.
    pub first: u8,
    /// How many follow it. With none, nothing rotates.
    pub others: u8,
    pub ipv6: bool,
}

impl Layout {
    #[inline(always)]
    pub const fn to_word(self) -> u64 {
        let Rotation { first, others, ipv6 } = self.rotation;
        (self.opt_len as u64) << 48 | ((first | others << 3 | (ipv6 as u8) << 6) as u64) << 56
    }

    #[inline(always)]
    pub const fn from_word(word: u64) -> Self {
        let bits = (word >> 56) as u8;
        let rotation = Rotation { first: bits & 7, others: bits >> 3 & 7, ipv6: bits >> 6 != 0 };
        Self { opt_len: (word >> 48) as u8, rotation }
    }
}
