//! Finds every path by which a user can name an item, and chooses one for each type and trait.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::docs::{Docs, Item, ItemId, text};

/// What our crates need of each other, and offer to nobody else.
pub(super) const INTERNAL: &str = "internal";

/// A name in a module.
#[derive(Clone)]
pub(super) struct Binding<'a> {
    pub(super) path: String,
    /// The item itself, or the `use` of something that is not ours.
    pub(super) item: Item<'a>,
    /// The `use` declarations on the way.
    pub(super) imports: Vec<Item<'a>>,
}

pub(super) struct Names<'a> {
    pub(super) bindings: Vec<Binding<'a>>,
    pub(super) internal_modules: Vec<Binding<'a>>,
    paths: HashMap<ItemId, Vec<String>>,
    released: &'a BTreeSet<String>,
}

impl<'a> Names<'a> {
    /// A type keeps a name that it has in `released`, so that moving it changes no signature.
    pub(super) fn new(docs: &'a Docs, released: &'a BTreeSet<String>) -> Self {
        let mut names = Self {
            bindings: Vec::new(),
            internal_modules: Vec::new(),
            paths: HashMap::new(),
            released,
        };
        for root in docs.roots() {
            names.bind(Binding { path: root.name().into(), item: root, imports: Vec::new() }, &[]);
        }
        names
    }

    pub(super) fn has_path(&self, item: Item) -> bool {
        self.paths.contains_key(&item.id())
    }

    pub(super) fn of(&self, item: Item) -> String {
        let home = format!("{}::", item.crate_name());
        let unnamed = format!("{home}_::{}", item.name());
        let paths = self.paths.get(&item.id()).into_iter().flatten();
        let best = paths.min_by_key(|path| {
            (!self.released.contains(*path), !path.starts_with(&home), path.len(), *path)
        });
        match best {
            Some(path) if self.released.contains(path) || !self.released.contains(&unnamed) => {
                path.clone()
            }
            _ => unnamed,
        }
    }

    fn bind(&mut self, binding: Binding<'a>, enclosing: &[ItemId]) {
        let Binding { ref path, item, .. } = binding;
        let is_module = item.kind() == "module";
        if is_module && path.rsplit("::").next() == Some(INTERNAL) {
            return self.internal_modules.push(binding);
        }
        self.paths.entry(item.id()).or_default().push(path.clone());
        self.bindings.push(binding.clone());
        if is_module && !enclosing.contains(&item.id()) {
            let enclosing = [enclosing, &[item.id()]].concat();
            for member in members(item, &[]) {
                let path = format!("{path}::{}", member.path);
                self.bind(Binding { path, ..member }, &enclosing);
            }
        }
    }
}

/// What is in a module or an enum, with paths that are relative to it.
fn members<'a>(parent: Item<'a>, globbing: &[ItemId]) -> Vec<Binding<'a>> {
    let globbing = [globbing, &[parent.id()]].concat();
    let ids = &parent.inner()[if parent.kind() == "enum" { "variants" } else { "items" }];
    let (mut named, mut globbed) = (Vec::new(), Vec::new());
    for item in parent.follow_all(ids) {
        if item.kind() != "use" {
            named.push(Binding { path: item.name().into(), item, imports: Vec::new() });
            continue;
        }
        let is_glob = item.inner()["is_glob"] == true;
        match item.follow(&item.inner()["id"]) {
            Some(source) if is_glob && globbing.contains(&source.id()) => {}
            Some(source) if is_glob => {
                for mut member in members(source, &globbing) {
                    member.imports.push(item);
                    globbed.push(member);
                }
            }
            target => named.push(Binding {
                path: if is_glob { "*" } else { text(&item.inner()["name"]) }.into(),
                item: target.unwrap_or(item),
                imports: vec![item],
            }),
        }
    }
    // A name shadows a glob's only within its own namespace.
    let key = |binding: &Binding| {
        (binding.path.clone(), matches!(binding.item.kind(), "function" | "constant" | "static"))
    };
    let shadowing: HashSet<_> = named.iter().map(key).collect();
    named.extend(globbed.into_iter().filter(|binding| !shadowing.contains(&key(binding))));
    named
}
