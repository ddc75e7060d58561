//! rustdoc's JSON for the library crates. It is read as untyped values, since its format changes
//! with the compiler and a typed reader accepts just one version.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::shell::{Run, cargo, target_dir, workspace_root};

pub(super) const RUSTDOC: &str = "xtask/rustdoc-json.sh";
/// Where the crates are that others may depend on.
const LIBRARIES: [&str; 2] = ["userspace", "xdp-prog"];

pub(crate) struct Docs {
    crates: Vec<Value>,
    /// Each item's crate and ID, by the kind and path of its definition.
    definitions: HashMap<String, (usize, Value)>,
}

impl Docs {
    pub(crate) fn of_workspace(root: &Path) -> Result<Self> {
        let file = |name| target_dir().join(format!("doc/{name}.json"));
        let files: Vec<_> = library_names(root)?.into_iter().map(file).collect();
        // A release and today's tree write to the same files.
        files.iter().filter(|file| file.exists()).try_for_each(fs::remove_file)?;
        // `--examples` brings in the tests' features, so the dependencies are those that clippy checked.
        cargo("doc --quiet --no-deps --workspace --all-features --lib --examples --target-dir")
            .arg(target_dir())
            .env("RUSTDOC", workspace_root().join(RUSTDOC))
            .current_dir(root)
            .run()?;
        Self::read(&files)
    }

    pub(super) fn read(files: &[PathBuf]) -> Result<Self> {
        let mut docs = Self { crates: Vec::new(), definitions: HashMap::new() };
        for (number, file) in files.iter().enumerate() {
            let context = || format!("cannot read rustdoc's {}", file.display());
            let json: Value = serde_json::from_slice(&fs::read(file).with_context(context)?)?;
            for (id, summary) in json["paths"].as_object().with_context(context)? {
                if summary["crate_id"] == 0 {
                    docs.definitions.insert(definition(summary), (number, id.parse()?));
                }
            }
            docs.crates.push(json);
        }
        Ok(docs)
    }

    pub(super) fn format_version(&self) -> u64 {
        self.crates.first().and_then(|json| json["format_version"].as_u64()).unwrap_or(u64::MAX)
    }

    pub(super) fn roots(&self) -> impl Iterator<Item = Item<'_>> {
        (0..self.crates.len()).filter_map(|number| self.item(number, &self.crates[number]["root"]))
    }

    fn item(&self, crate_number: usize, id: &Value) -> Option<Item<'_>> {
        let json = self.crates[crate_number]["index"].get(id.to_string())?;
        (json["crate_id"] == 0).then_some(Item { docs: self, crate_number, json })
    }
}

fn library_names(root: &Path) -> Result<Vec<String>> {
    let metadata = cargo("metadata --no-deps --format-version 1").current_dir(root).read()?;
    let metadata: Value = serde_json::from_str(&metadata)?;
    let root = Path::new(text(&metadata["workspace_root"]));
    let is_library = |target: &&Value| {
        let source = Path::new(text(&target["src_path"]));
        list(&target["kind"]).iter().any(|kind| kind == "lib" || kind == "rlib")
            && LIBRARIES.iter().any(|directory| source.starts_with(root.join(directory)))
    };
    let targets = list(&metadata["packages"]).iter().flat_map(|package| list(&package["targets"]));
    let names: Vec<_> = targets.filter(is_library).map(|lib| text(&lib["name"]).into()).collect();
    ensure!(!names.is_empty(), "{} has no library crates", root.display());
    Ok(names)
}

fn definition(summary: &Value) -> String {
    format!("{} {}", summary["kind"], summary["path"])
}

/// The same for an item wherever it is re-exported.
pub(super) type ItemId = (usize, Option<u64>);

/// Something that one of our crates defines.
#[derive(Clone, Copy)]
pub(super) struct Item<'a> {
    docs: &'a Docs,
    crate_number: usize,
    pub(super) json: &'a Value,
}

impl<'a> Item<'a> {
    pub(super) fn id(self) -> ItemId {
        (self.crate_number, self.json["id"].as_u64())
    }

    pub(super) fn name(self) -> &'a str {
        text(&self.json["name"])
    }

    pub(super) fn crate_name(self) -> &'a str {
        self.docs.roots().nth(self.crate_number).map_or("", Item::name)
    }

    pub(super) fn kind(self) -> &'a str {
        variant(&self.json["inner"]).0
    }

    pub(super) fn inner(self) -> &'a Value {
        variant(&self.json["inner"]).1
    }

    /// Whether it has an identity, so that another of the same shape cannot take its place.
    pub(super) fn is_nominal(self) -> bool {
        matches!(self.kind(), "struct" | "enum" | "union" | "trait")
    }

    /// What an ID in this item stands for, unless that is of a crate that is not ours.
    pub(super) fn follow(self, id: &Value) -> Option<Self> {
        self.docs.item(self.crate_number, id).or_else(|| {
            let (number, id) = self.docs.definitions.get(&definition(self.summary(id)))?;
            self.docs.item(*number, id)
        })
    }

    /// Those that are public, or as public as what holds them.
    pub(super) fn follow_all(self, ids: &'a Value) -> impl Iterator<Item = Self> {
        let items = list(ids).iter().filter_map(move |id| self.follow(id));
        items.filter(|item| matches!(text(&item.json["visibility"]), "public" | "default"))
    }

    /// The path at which what an ID stands for is defined.
    pub(super) fn path_of(self, id: &Value) -> String {
        list(&self.summary(id)["path"]).iter().map(text).collect::<Vec<_>>().join("::")
    }

    fn summary(self, id: &Value) -> &'a Value {
        &self.docs.crates[self.crate_number]["paths"][id.to_string()]
    }

    pub(super) fn attribute(self, name: &str) -> Option<&'a Value> {
        let mut attributes = list(&self.json["attrs"]).iter().map(variant);
        attributes.find(|(found, _)| *found == name).map(|(_, value)| value)
    }

    pub(super) fn is_hidden(self) -> bool {
        self.has_attribute_with(["doc", "hidden"])
    }

    pub(super) fn needs_feature(self) -> bool {
        self.has_attribute_with(["cfg", "feature"])
    }

    /// rustdoc gives these attributes as text, in a form that differs between compilers.
    fn has_attribute_with(self, words: [&str; 2]) -> bool {
        list(&self.json["attrs"]).iter().any(|attribute| {
            let attribute = attribute.to_string().to_lowercase();
            words.iter().all(|word| attribute.contains(word))
        })
    }
}

/// The name and content of a serialised enum's variant.
pub(super) fn variant(value: &Value) -> (&str, &Value) {
    let tagged = value.as_object().and_then(|object| object.iter().next());
    tagged.map_or((text(value), &Value::Null), |(name, content)| (name, content))
}

pub(super) fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub(super) fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}
