//! What an operator added and removed at run time, laid over the configured anchors.

use serde::{Deserialize, Serialize};

use crate::Anchor;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edits {
    pub added: Vec<Anchor>,
    pub removed: Vec<Anchor>,
}

impl Edits {
    pub fn add(&mut self, anchor: Anchor) {
        self.forget(&anchor);
        self.added.push(anchor);
    }

    pub fn remove(&mut self, anchor: Anchor) {
        self.forget(&anchor);
        self.removed.push(anchor);
    }

    fn forget(&mut self, anchor: &Anchor) {
        self.added.retain(|known| !known.is_same_key(anchor));
        self.removed.retain(|known| !known.is_same_key(anchor));
    }

    pub fn is_removed(&self, anchor: &Anchor) -> bool {
        self.removed.iter().any(|removed| removed.is_same_key(anchor))
    }

    pub fn apply<'a>(&'a self, configured: &'a [Anchor]) -> impl Iterator<Item = Anchor> {
        let kept = |anchor: &&Anchor| anchor.state.is_revoked() || !self.is_removed(anchor);
        configured.iter().filter(kept).chain(&self.added).cloned()
    }
}
