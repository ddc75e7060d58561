//! Writes types and signatures much as Rust does, less what no caller can depend on.

use std::cell::{Cell, RefCell};

use serde_json::Value;

use super::docs::{Item, list, text, variant};
use super::names::Names;

pub(super) struct Writer<'a> {
    names: &'a Names<'a>,
    /// The item in which the types appear.
    item: Item<'a>,
    /// What `Self` stands for.
    pub(super) own_type: Option<String>,
    /// Those of our types and traits that have been written.
    pub(super) mentioned: RefCell<Vec<Item<'a>>>,
    /// Whether one was defined inside a function, where rustdoc does not look.
    pub(super) mentions_local: Cell<bool>,
}

impl<'a> Writer<'a> {
    pub(super) fn new(names: &'a Names<'a>, item: Item<'a>) -> Self {
        Self {
            names,
            item,
            own_type: None,
            mentioned: RefCell::default(),
            mentions_local: false.into(),
        }
    }

    pub(super) fn type_(&self, type_: &Value) -> String {
        let (kind, inner) = variant(type_);
        match kind {
            "resolved_path" => self.path(inner),
            "generic" if inner == "Self" => self.own_type.clone().unwrap_or("Self".into()),
            "generic" | "primitive" => text(inner).into(),
            "tuple" if list(inner).len() == 1 => format!("({},)", self.type_(&inner[0])),
            "tuple" => format!("({})", self.types(inner)),
            "slice" => format!("[{}]", self.type_(inner)),
            "array" => format!("[{}; {}]", self.type_(&inner["type"]), text(&inner["len"])),
            "impl_trait" => format!("impl {}", self.bounds(inner)),
            "function_pointer" => self.function(inner),
            "dyn_trait" => {
                let traits = list(&inner["traits"]).iter().map(|bound| self.path(&bound["trait"]));
                let parts = traits.chain([lifetime(&inner["lifetime"])]);
                format!("dyn {}", join(parts, " + "))
            }
            "borrowed_ref" | "raw_pointer" => {
                let sign = if kind == "raw_pointer" { "*" } else { "&" };
                let mutable = if inner["is_mutable"] == true { "mut" } else { "" };
                let target = self.type_(&inner["type"]);
                format!(
                    "{sign}{}",
                    join([lifetime(&inner["lifetime"]), mutable.into(), target], " ")
                )
            }
            "qualified_path" => {
                let (name, arguments) = (text(&inner["name"]), self.arguments(&inner["args"]));
                format!("<{}>::{name}{arguments}", self.type_(&inner["self_type"]))
            }
            _ => self.unknown(type_),
        }
    }

    pub(super) fn path(&self, path: &Value) -> String {
        let name = match self.item.follow(&path["id"]) {
            Some(item) => {
                self.mentioned.borrow_mut().push(item);
                self.names.of(item)
            }
            None => self.item.path_of(&path["id"]),
        };
        self.mentions_local.update(|before| before || name.is_empty());
        name + &self.arguments(&path["args"])
    }

    /// Leaves out `const`, which a function may gain.
    pub(super) fn function(&self, function: &Value) -> String {
        let (header, signature) = (&function["header"], &function["sig"]);
        let is = |word: &&str| header[format!("is_{word}")] == true;
        let mut words: Vec<String> =
            ["async", "unsafe"].into_iter().filter(is).map(String::from).collect();
        if header["abi"] != "Rust" {
            words.push(format!("extern {:?}", variant(&header["abi"]).0));
        }
        let inputs = list(&signature["inputs"]).iter().map(|input| {
            let receiver = if input[0] == "self" { "self: " } else { "" };
            format!("{receiver}{}", self.type_(&input[1]))
        });
        let (parameters, clause) = self.generics(&function["generics"]);
        let output = self.output(&signature["output"]);
        words.push(format!("fn{parameters}({}){output}{clause}", join(inputs, ", ")));
        words.join(" ")
    }

    /// The parameters, and a `where` clause with all of the bounds, wherever they were written.
    pub(super) fn generics(&self, generics: &Value) -> (String, String) {
        let (mut parameters, mut predicates) = (Vec::new(), Vec::new());
        for parameter in list(&generics["params"]) {
            let (name, (kind, inner)) = (text(&parameter["name"]), variant(&parameter["kind"]));
            if inner["is_synthetic"] == true {
                continue;
            }
            let default = match &inner["default"] {
                Value::Null => String::new(),
                Value::String(constant) => format!(" = {constant}"),
                type_ => format!(" = {}", self.type_(type_)),
            };
            parameters.push(match kind {
                "const" => format!("const {name}: {}{default}", self.type_(&inner["type"])),
                _ => format!("{name}{default}"),
            });
            predicates.extend(self.predicates(name, inner));
        }
        for predicate in list(&generics["where_predicates"]) {
            match variant(predicate) {
                ("bound_predicate", inner) => {
                    predicates.extend(self.predicates(&self.type_(&inner["type"]), inner));
                }
                ("lifetime_predicate", inner) => {
                    predicates.extend(self.predicates(text(&inner["lifetime"]), inner));
                }
                _ => predicates.push(self.unknown(predicate)),
            }
        }
        predicates.sort();
        (enclose("<", parameters.join(", "), ">"), enclose(" where ", predicates.join(", "), ""))
    }

    pub(super) fn bounds(&self, bounds: &Value) -> String {
        let mut bounds: Vec<_> = list(bounds).iter().map(|bound| self.bound(bound)).collect();
        bounds.sort();
        bounds.join(" + ")
    }

    fn predicates(&self, subject: &str, predicate: &Value) -> Vec<String> {
        let bounds = list(&predicate["bounds"]).iter().map(|bound| self.bound(bound));
        let bounds = bounds.chain(list(&predicate["outlives"]).iter().map(lifetime));
        bounds.map(|bound| format!("{subject}: {bound}")).collect()
    }

    fn bound(&self, bound: &Value) -> String {
        match variant(bound) {
            ("trait_bound", inner) => {
                let maybe = if inner["modifier"] == "maybe" { "?" } else { "" };
                format!("{maybe}{}", self.path(&inner["trait"]))
            }
            ("outlives", inner) => text(inner).into(),
            ("use", inner) => {
                let captured = list(inner).iter().map(|argument| text(variant(argument).1).into());
                format!("use<{}>", join(captured, ", "))
            }
            _ => self.unknown(bound),
        }
    }

    fn arguments(&self, arguments: &Value) -> String {
        match variant(arguments) {
            ("", _) => String::new(),
            ("parenthesized", inner) => {
                format!("({}){}", self.types(&inner["inputs"]), self.output(&inner["output"]))
            }
            ("angle_bracketed", inner) => {
                let constraints = list(&inner["constraints"]).iter().map(|constraint| {
                    let name = text(&constraint["name"]);
                    match variant(&constraint["binding"]) {
                        ("equality", term) => format!("{name} = {}", self.argument(term)),
                        (_, bounds) => format!("{name}: {}", self.bounds(bounds)),
                    }
                });
                let plain = list(&inner["args"]).iter().map(|argument| self.argument(argument));
                enclose("<", join(plain.chain(constraints), ", "), ">")
            }
            _ => self.unknown(arguments),
        }
    }

    fn argument(&self, argument: &Value) -> String {
        match variant(argument) {
            ("lifetime", inner) => lifetime(inner),
            ("type", inner) => self.type_(inner),
            ("const" | "constant", inner) => {
                inner["value"].as_str().unwrap_or(text(&inner["expr"])).into()
            }
            _ => self.unknown(argument),
        }
    }

    fn types(&self, types: &Value) -> String {
        join(list(types).iter().map(|type_| self.type_(type_)), ", ")
    }

    fn output(&self, type_: &Value) -> String {
        if type_.is_null() { String::new() } else { format!(" -> {}", self.type_(type_)) }
    }

    /// A form that a later rustdoc brings is still compared: word for word, but for its IDs.
    pub(super) fn unknown(&self, value: &Value) -> String {
        match value {
            Value::Object(object) if object.contains_key("id") => self.path(value),
            Value::Object(object) => {
                let fields =
                    object.iter().map(|(key, value)| format!("{key}: {}", self.unknown(value)));
                format!("{{{}}}", join(fields, ", "))
            }
            Value::Array(values) => join(values.iter().map(|value| self.unknown(value)), ", "),
            other => other.to_string(),
        }
    }
}

/// `'_` means the same as none.
fn lifetime(name: &Value) -> String {
    if name == "'_" { String::new() } else { text(name).into() }
}

/// Leaves out the empty parts.
pub(super) fn join(parts: impl IntoIterator<Item = String>, separator: &str) -> String {
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(separator)
}

pub(super) fn enclose(before: &str, content: String, after: &str) -> String {
    if content.is_empty() { content } else { format!("{before}{content}{after}") }
}
