//! What a resolver's answers say about it (RFC 8509 §3).

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Class {
    /// It has the sentinel, and trusts the key.
    Vnew,
    /// It has the sentinel, and does not trust the key.
    Vold,
    /// It validates, but has no sentinel.
    Vind,
    #[serde(rename = "nonV")]
    NonV,
    #[serde(rename = "other")]
    Other,
}

impl Class {
    /// Each argument is true for an address and false for SERVFAIL.
    pub fn of(is_ta: bool, not_ta: bool, bogus: bool) -> Self {
        match (is_ta, not_ta, bogus) {
            (true, false, false) => Self::Vnew,
            (false, true, false) => Self::Vold,
            (true, true, false) => Self::Vind,
            (true, true, true) => Self::NonV,
            _ => Self::Other,
        }
    }
}

impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
