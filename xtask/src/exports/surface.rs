//! Breaks what the crates export into facts, such that a compatible change only adds a promise or
//! drops a demand.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::docs::{Docs, Item, ItemId, list, text, variant};
use super::names::{Binding, Names};
use super::signature::{Writer, enclose, join};

const AUTO_TRAITS: [&str; 5] = ["Send", "Sync", "Unpin", "UnwindSafe", "RefUnwindSafe"];
/// What the standard derives implement besides, and stable Rust cannot name.
const UNSTABLE_TRAITS: [&str; 2] = ["StructuralPartialEq", "TrivialClone"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    /// Users may rely on it.
    Promise,
    /// The same, but the compiler infers it, so the list leaves it out.
    InferredPromise,
    /// Users must do something for it, such as implement a method.
    Demand,
    /// It is `#[doc(hidden)]`.
    Hidden,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Fact {
    pub(super) path: String,
    pub(super) statement: String,
    pub(super) kind: Kind,
}

#[derive(Default)]
pub(super) struct Surface {
    pub(super) facts: BTreeSet<Fact>,
    /// The name that was chosen for each type and trait.
    pub(super) type_names: BTreeSet<String>,
    /// Modules called `internal` that the docs would show.
    pub(super) shown_internals: Vec<String>,
}

impl Surface {
    /// Types keep the names that they have among `type_names`.
    pub(super) fn of(docs: &Docs, type_names: &BTreeSet<String>) -> Self {
        let names = Names::new(docs, type_names);
        let mut walk = Walk { names: &names, surface: Self::default(), unnamed: BTreeMap::new() };
        // A type with no public path is exported all the same once a signature mentions it.
        loop {
            let unnamed: Vec<_> = walk.unnamed.values().copied().collect();
            names.bindings.iter().for_each(|binding| walk.binding(binding));
            unnamed.iter().for_each(|&item| walk.item(&names.of(item), item));
            if walk.unnamed.len() == unnamed.len() {
                break;
            }
        }
        let shown = names.internal_modules.iter().filter(|module| {
            !module.item.is_hidden() && !module.imports.iter().any(|import| import.is_hidden())
        });
        Self { shown_internals: shown.map(|module| module.path.clone()).collect(), ..walk.surface }
    }
}

struct Walk<'a> {
    names: &'a Names<'a>,
    surface: Surface,
    unnamed: BTreeMap<ItemId, Item<'a>>,
}

impl<'a> Walk<'a> {
    fn binding(&mut self, Binding { path, item, imports }: &Binding<'a>) {
        imports.iter().for_each(|&import| self.attributes(path, import));
        let name = self.names.of(*item);
        if item.is_nominal() && name != *path {
            self.promise(path, format!("= {name}"));
        }
        // Each path gives the same facts, under the one name.
        self.item(if item.is_nominal() { &name } else { path }, *item);
    }

    fn item(&mut self, path: &str, item: Item<'a>) {
        self.member(path, item, Writer::new(self.names, item), "");
        if item.is_nominal() {
            self.surface.type_names.insert(path.into());
        }
        let inner = item.inner();
        match item.kind() {
            "struct" | "variant" => self.fields(path, item, variant(&inner["kind"])),
            "union" => self.fields(path, item, ("plain", inner)),
            "enum" => self.variants(path, item),
            "trait" => self.trait_items(path, item),
            _ => {}
        }
        for block in
            item.follow_all(&inner["impls"]).chain(item.follow_all(&inner["implementations"]))
        {
            self.implementation(path, item, block);
        }
    }

    /// What is said of an item itself. `context` is the `impl` block's header, if that matters.
    fn member(&mut self, path: &str, item: Item<'a>, writer: Writer<'a>, context: &str) {
        let (kind, inner) = (item.kind(), item.inner());
        let (parameters, clause) = writer.generics(&inner["generics"]);
        let type_ = || writer.type_(&inner["type"]);
        let bounds = || enclose(": ", writer.bounds(&inner["bounds"]), "");
        let statement = match kind {
            "module" | "variant" | "macro" => kind.into(),
            "struct" | "enum" | "union" => format!("{kind}{parameters}{clause}"),
            "trait" => {
                let word = if inner["is_unsafe"] == true { "unsafe " } else { "" };
                format!("{word}trait{parameters}{}{clause}", bounds())
            }
            "function" => writer.function(inner),
            "struct_field" => format!("field {}", writer.type_(inner)),
            "constant" | "assoc_const" => format!("constant {}", type_()),
            "static" if inner["is_mutable"] == true => format!("static mut {}", type_()),
            "static" => format!("static {}", type_()),
            "type_alias" => format!("type{parameters} = {}{clause}", type_()),
            "assoc_type" => format!("type{parameters}{}{clause}", bounds()),
            "use" => format!("= {}", item.path_of(&inner["id"])),
            _ => writer.unknown(&item.json["inner"]),
        };
        self.promise(path, statement + context);
        if inner["header"]["is_const"] == true {
            self.promise(path, "const".into());
        }
        self.attributes(path, item);
        self.reach(writer);
    }

    fn attributes(&mut self, path: &str, item: Item) {
        if item.is_hidden() {
            self.add(Kind::Hidden, path, "#[doc(hidden)]".into());
        }
        if item.needs_feature() {
            self.add(Kind::Demand, path, "needs a feature".into());
        }
        if let Some(repr) = item.attribute("repr") {
            let sizes = ["align", "packed"].map(|key| {
                repr[key].as_u64().map(|size| format!("{key}({size})")).unwrap_or_default()
            });
            let words = [&repr["kind"], &repr["int"]].map(|word| text(word).to_owned());
            self.promise(path, format!("repr({})", join(words.into_iter().chain(sizes), ", ")));
        }
    }

    fn fields(&mut self, path: &str, item: Item<'a>, (form, content): (&str, &'a Value)) {
        let ids = if form == "tuple" { content } else { &content["fields"] };
        let mut names = Vec::new();
        for field in item.follow_all(ids) {
            self.item(&format!("{path}::{}", field.name()), field);
            names.push(field.name());
        }
        if item.attribute("repr").is_none() {
            names.sort_unstable();
        }
        if names.len() == list(ids).len() && item.attribute("non_exhaustive").is_none() {
            let fields = match form {
                "tuple" => format!(" ({})", names.join(", ")),
                _ if content.is_null() => String::new(),
                _ => format!(" {{{}}}", names.join(", ")),
            };
            self.promise(path, format!("exhaustive{fields}"));
        }
    }

    fn variants(&mut self, path: &str, item: Item<'a>) {
        let variants: Vec<_> = item.follow_all(&item.inner()["variants"]).collect();
        let can_be_cast = variants.iter().all(|variant| variant.inner()["kind"] == "plain");
        let mut next = 0_i128;
        for &variant in &variants {
            let path = format!("{path}::{}", variant.name());
            self.item(&path, variant);
            let value = text(&variant.inner()["discriminant"]["value"]).parse().unwrap_or(next);
            next = value.wrapping_add(1);
            if can_be_cast {
                self.promise(&path, format!("is {value}"));
            }
        }
        if item.attribute("non_exhaustive").is_none() {
            let names: BTreeSet<_> = variants.iter().map(|variant| variant.name().into()).collect();
            self.promise(path, format!("exhaustive {{{}}}", join(names, ", ")));
        }
    }

    fn trait_items(&mut self, path: &str, item: Item<'a>) {
        if item.inner()["is_dyn_compatible"] == true {
            self.promise(path, "dyn compatible".into());
        }
        for member in item.follow_all(&item.inner()["items"]) {
            self.item(&format!("{path}::{}", member.name()), member);
            let has_default = match member.kind() {
                "function" => member.inner()["has_body"] == true,
                "assoc_const" => !member.inner()["value"].is_null(),
                _ => !member.inner()["type"].is_null(),
            };
            if !has_default {
                self.add(Kind::Demand, path, format!("requires {}", member.name()));
            }
        }
    }

    fn implementation(&mut self, path: &str, owner: Item<'a>, block: Item<'a>) {
        let inner = block.inner();
        if !inner["blanket_impl"].is_null() || inner["is_negative"] == true {
            return;
        }
        let writer = Writer::new(self.names, block);
        let own_type = writer.type_(&inner["for"]);
        // Our own types have their blocks under their own names, and not under the trait's.
        let is_for_ours = block.follow(&inner["for"]["resolved_path"]["id"]).is_some();
        if owner.kind() == "trait" && is_for_ours {
            return;
        }
        let (parameters, clause) = writer.generics(&inner["generics"]);
        let writer_for = |member| {
            let mut writer = Writer::new(self.names, member);
            writer.own_type = Some(own_type.clone());
            writer
        };
        let members = block.follow_all(&inner["items"]);

        if inner["trait"].is_null() {
            let is_plain = own_type == path && clause.is_empty();
            let context = format!(" in impl{parameters} {own_type}{clause}");
            for member in members {
                let path = format!("{path}::{}", member.name());
                self.member(
                    &path,
                    member,
                    writer_for(member),
                    if is_plain { "" } else { &context },
                );
                self.attributes(&path, block);
            }
            return;
        }

        let implemented = writer.path(&inner["trait"]);
        let trait_name = implemented.rsplit("::").next().unwrap_or_default();
        let is_auto = AUTO_TRAITS.contains(&trait_name);
        let is_unstable =
            UNSTABLE_TRAITS.contains(&trait_name) || inner["is_synthetic"] == true && !is_auto;
        // A block that names something internal is of no use to others.
        let is_usable = !writer.mentions_local.get()
            && writer.mentioned.borrow().iter().all(|&item| self.is_exported(item));
        if is_unstable || !is_usable {
            return;
        }
        let subject = if own_type == path { String::new() } else { format!(" for {own_type}") };
        let mut statement = format!("impl{parameters} {implemented}{subject}{clause}");
        for member in members.filter(|member| member.kind() == "assoc_type") {
            let writer = writer_for(member);
            statement +=
                &format!(", {} = {}", member.name(), writer.type_(&member.inner()["type"]));
            self.reach(writer);
        }
        self.add(if is_auto { Kind::InferredPromise } else { Kind::Promise }, path, statement);
    }

    fn is_exported(&self, item: Item) -> bool {
        self.names.has_path(item) || self.unnamed.contains_key(&item.id())
    }

    fn reach(&mut self, writer: Writer<'a>) {
        for item in writer.mentioned.into_inner() {
            if !self.is_exported(item) {
                self.unnamed.insert(item.id(), item);
            }
        }
    }

    fn promise(&mut self, path: &str, statement: String) {
        self.add(Kind::Promise, path, statement);
    }

    fn add(&mut self, kind: Kind, path: &str, statement: String) {
        self.surface.facts.insert(Fact { path: path.into(), statement, kind });
    }
}
