//! The answers that the test names have had, by the node that gave them.

use std::collections::{BTreeMap, HashMap};

use super::{Answer, KeyFinding, Node, Subject};

/// `None` for a node that gives no name.
pub(super) type NodeId = Option<String>;

#[derive(Default)]
pub(super) struct Tally(BTreeMap<NodeId, HashMap<Subject, Answer>>);

impl Tally {
    pub(super) fn record(&mut self, id: NodeId, subject: Subject, answer: Answer) {
        let known = self.0.entry(id).or_default().entry(subject).or_insert(answer);
        *known = known.and(answer);
    }

    /// Notes nodes, and forgets the answers of all, which may have been credited to the wrong one.
    pub(super) fn keep_only_names(&mut self, more: impl IntoIterator<Item = NodeId>) {
        self.0.values_mut().for_each(HashMap::clear);
        self.0.extend(more.into_iter().map(|id| (id, HashMap::new())));
    }

    /// Over all nodes. `None` if it has not been asked.
    pub(super) fn answer(&self, subject: Subject) -> Option<Answer> {
        self.0.values().filter_map(|answers| answers.get(&subject).copied()).reduce(Answer::and)
    }

    pub(super) fn has_names(&self) -> bool {
        self.0.keys().any(Option::is_some)
    }

    /// Whether each node that has been seen has answered all of `subjects`.
    pub(super) fn covers(&self, subjects: &[Subject]) -> bool {
        self.0.values().all(|answers| subjects.iter().all(|subject| answers.contains_key(subject)))
    }

    /// Empty if no node gave a name.
    pub(super) fn nodes(&self, tags: &[u16]) -> Vec<Node> {
        let node = |(id, answers): (&NodeId, &HashMap<Subject, Answer>)| {
            let key = |&tag: &u16| key_finding(tag, |subject| answers.get(&subject).copied());
            Node { id: id.clone(), keys: tags.iter().filter_map(key).collect() }
        };
        if self.has_names() { self.0.iter().map(node).collect() } else { Vec::new() }
    }
}

/// `None` unless there is an answer for each of the key's three names.
pub(super) fn key_finding(
    tag: u16,
    answer: impl Fn(Subject) -> Option<Answer>,
) -> Option<KeyFinding> {
    let [is_ta, not_ta, bogus] =
        [Subject::IsTa(tag), Subject::NotTa(tag), Subject::Bogus].map(answer);
    Some(KeyFinding::new(tag, [is_ta?, not_ta?, bogus?]))
}
