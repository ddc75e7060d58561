//! How well a server works, and the way to it.

use crate::dns::{Name, Type};

/// The servers that a [`Condition`] is for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    Forwarder,
    /// Every server of the zone, or only the one with this number, counting from 1.
    Zone {
        apex: Name,
        only: Option<u8>,
    },
}

/// The default is a near server that answers every query, and answers it rightly.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Condition {
    /// Added to every round trip.
    pub(crate) delay_ms: u32,
    /// The most that is added on top, at random.
    pub(crate) jitter_ms: u32,
    /// Of exchanges over UDP.
    pub(crate) loss_percent: u8,
    /// The server is silent for so long from now.
    pub(crate) outage_seconds: u32,
    /// It is silent until it is given another condition.
    pub(crate) is_dead: bool,
    /// It is silent to queries of this type.
    pub(crate) ignored_type: Option<Type>,
    pub(crate) quirk: Option<Quirk>,
}

/// A way in which a server's replies are wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Quirk {
    /// It says NXDOMAIN where only the type is missing (RFC 4074 §4.2).
    FalseNxdomain,
    /// ARCOUNT counts an OPT record that is not there.
    MissingOpt,
    NoSignatures,
}

impl Quirk {
    pub(super) const ALL: [Self; 3] = [Self::FalseNxdomain, Self::MissingOpt, Self::NoSignatures];

    /// Its name in the text form.
    pub(super) fn word(self) -> &'static str {
        match self {
            Self::FalseNxdomain => "false-nxdomain",
            Self::MissingOpt => "missing-opt",
            Self::NoSignatures => "no-signatures",
        }
    }
}
