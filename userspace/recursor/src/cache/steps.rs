//! Proven steps, by the question that they answer.
//!
//! A step says itself what it answers, so the table's key is only a hash. A step that is found
//! under another question's hash is a miss.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::quality::RandomState;
use hickory_proto::rr::{Name, RecordType};
use quick_cache::Weighter;
use quick_cache::sync::{Cache, DefaultLifecycle};
use rootsentry_dnssec::{
    HeapSize, Lifetime, Now, Outcome, PackedProven, Proven, Question, WireName, names,
};

/// A signed NXDOMAIN holds for every type, so it is filed under one that nobody may ask for.
const WHOLE_NAME: RecordType = RecordType::ZERO;
/// An entry's share of the table, which has spare slots and remembers recent evictions.
const TABLE_BYTES: usize = 64;

#[derive(Clone)]
enum Stored {
    Packed(PackedProven),
    /// A wildcard, which is read for every name that it matches, or what cannot be packed.
    Whole(Arc<Proven>),
}

impl Stored {
    fn new(proven: &Arc<Proven>) -> Self {
        let is_wildcard = proven.step().question().name.is_wildcard();
        let packed = if is_wildcard { None } else { PackedProven::new(proven) };
        packed.map_or_else(|| Self::Whole(Arc::clone(proven)), Self::Packed)
    }

    fn lifetime(&self) -> Lifetime {
        match self {
            Self::Packed(packed) => packed.lifetime(),
            Self::Whole(proven) => proven.step().lifetime(),
        }
    }

    fn is_outside(&self, top: &Name) -> bool {
        match self {
            Self::Packed(packed) => packed.name().is_some_and(|name| !top.zone_of(&name)),
            Self::Whole(proven) => !top.zone_of(&proven.step().question().name),
        }
    }

    /// The step, if it really is the one for this name and type.
    fn open(self, name: &Name, filed_type: RecordType) -> Option<Arc<Proven>> {
        let proven = match self {
            Self::Packed(packed) => packed.unpack()?.into(),
            Self::Whole(proven) => proven,
        };
        (type_to_file_under(&proven) == filed_type
            && names::are_equal(&proven.step().question().name, name))
        .then_some(proven)
    }
}

#[derive(Clone)]
struct ByteWeighter;

impl Weighter<Key, Stored> for ByteWeighter {
    fn weight(&self, _: &Key, stored: &Stored) -> u64 {
        let heap_size = match stored {
            Stored::Packed(packed) => packed.heap_size(),
            Stored::Whole(proven) => proven.heap_size(),
        };
        (TABLE_BYTES + heap_size) as u64
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key(u64);

#[derive(Clone, Copy)]
struct NameHash(u64);

impl NameHash {
    fn with(self, filed_type: RecordType) -> Key {
        Key(self.0 ^ u64::from(u16::from(filed_type)))
    }
}

pub(super) struct StepCache {
    table: Cache<Key, Stored, ByteWeighter, RandomState>,
    hasher: RandomState,
}

impl StepCache {
    pub(super) fn new(bytes: usize) -> Self {
        let entries = (bytes / 2048).max(16);
        let lifecycle = DefaultLifecycle::default();
        Self {
            table: Cache::with(entries, bytes as u64, ByteWeighter, Default::default(), lifecycle),
            hasher: RandomState::default(),
        }
    }

    fn hash(&self, name: &Name) -> NameHash {
        NameHash(self.hasher.hash_one(WireName::of(name).bytes()))
    }

    /// The steps that answer `question`, of those whose lifetime is wanted. Its own comes first.
    fn find(
        &self,
        question: &Question,
        is_wanted: impl Fn(Lifetime) -> bool,
    ) -> impl Iterator<Item = Arc<Proven>> {
        let hash = self.hash(&question.name);
        types_to_look_under(question).filter_map(move |filed_type| {
            let stored = self.table.get(&hash.with(filed_type))?;
            is_wanted(stored.lifetime()).then_some(())?;
            let proven = stored.open(&question.name, filed_type)?;
            (filed_type == question.qtype || holds_for_other_types(&proven)).then_some(proven)
        })
    }

    pub(super) fn get(&self, question: &Question, now: Now) -> Option<Arc<Proven>> {
        self.find(question, |lifetime| lifetime.is_live(now)).next()
    }

    pub(super) fn get_even_if_expired(&self, question: &Question) -> Option<Arc<Proven>> {
        self.find(question, |_| true)
            .reduce(|a, b| if b.step().lifetime().outlasts(a.step().lifetime()) { b } else { a })
    }

    pub(super) fn forget_expired(&self, question: &Question, now: Now) {
        let hash = self.hash(&question.name);
        for filed_type in types_to_look_under(question) {
            self.table.remove_if(&hash.with(filed_type), |stored| !stored.lifetime().is_live(now));
        }
    }

    pub(super) fn insert(&self, proven: &Arc<Proven>) {
        let question = proven.step().question();
        let hash = self.hash(&question.name);
        let filed_type = type_to_file_under(proven);
        if filed_type != question.qtype {
            self.table.remove(&hash.with(question.qtype));
        }
        self.table.insert(hash.with(filed_type), Stored::new(proven));
    }

    pub(super) fn flush(&self, top: &Name) {
        self.table.retain(|_, stored| !top.is_root() && stored.is_outside(top));
    }

    pub(super) fn bytes(&self) -> usize {
        self.table.weight() as usize
    }
}

fn type_to_file_under(proven: &Proven) -> RecordType {
    let question = proven.step().question();
    match proven.step().outcome() {
        _ if question.qtype == RecordType::DS => question.qtype,
        Outcome::Alias(_) if !question.may_stand_beside_cname() => RecordType::CNAME,
        _ if proven.denies_every_type() => WHOLE_NAME,
        _ => question.qtype,
    }
}

fn types_to_look_under(question: &Question) -> impl Iterator<Item = RecordType> {
    // A child's CNAME or NXDOMAIN says nothing of the parent's DS.
    let is_own = question.qtype != RecordType::DS;
    let takes_alias = is_own && question.follows_aliases() && !question.may_stand_beside_cname();
    [Some(question.qtype), takes_alias.then_some(RecordType::CNAME), is_own.then_some(WHOLE_NAME)]
        .into_iter()
        .flatten()
}

fn holds_for_other_types(proven: &Proven) -> bool {
    matches!(proven.step().outcome(), Outcome::Alias(_)) || proven.denies_every_type()
}
