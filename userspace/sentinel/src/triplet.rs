//! What the answers of a set of resolvers say about a rollover (RFC 8509 §4.3).

use std::fmt;

use serde::{Deserialize, Serialize};

/// Each is `Some(true)` for an address, `Some(false)` for SERVFAIL, and `None` if there is no
/// telling which.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Triplet {
    pub bogus: Option<bool>,
    pub not_ta_current: Option<bool>,
    pub is_ta_new: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Impact {
    NotImpacted,
    Impacted,
    Indeterminate,
}

impl Triplet {
    /// `None` if it hangs on an answer that is not known.
    pub fn impact(self) -> Option<Impact> {
        Some(if self.bogus? {
            Impact::NotImpacted
        } else if self.not_ta_current? {
            Impact::Indeterminate
        } else if self.is_ta_new? {
            Impact::NotImpacted
        } else {
            Impact::Impacted
        })
    }
}

/// In the RFC's notation, such as `SSA`.
impl fmt::Display for Triplet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let letter = |answer: Option<bool>| answer.map_or("?", |got| if got { "A" } else { "S" });
        let answers = [self.bogus, self.not_ta_current, self.is_ta_new];
        answers.into_iter().try_for_each(|answer| f.write_str(letter(answer)))
    }
}

impl fmt::Display for Impact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn triplets_read_as_the_rfc_says() {
        let table = [
            ("AAA ASS A??", Some(Impact::NotImpacted)),
            ("SAA SAS SA?", Some(Impact::Indeterminate)),
            ("SSA", Some(Impact::NotImpacted)),
            ("SSS", Some(Impact::Impacted)),
            ("?SS S?A SS?", None),
        ];
        for (triplets, impact) in table {
            for letters in triplets.split(' ') {
                let [bogus, not_ta_current, is_ta_new] = [0, 1, 2]
                    .map(|at| (&letters[at..=at] != "?").then(|| &letters[at..=at] == "A"));
                let triplet = Triplet { bogus, not_ta_current, is_ta_new };
                assert_eq!((triplet.to_string().as_str(), triplet.impact()), (letters, impact));
            }
        }
    }
}
