//! Prints the public API of crates, one promise to a line, from the JSON files that rustdoc writes.
//!
//! A release keeps its promises if it prints every line that the release before it printed. So a type that users may
//! match or build exhaustively, and a trait that they may implement, each have one line with all their members.

use std::collections::BTreeSet;
use std::error::Error;

use serde_json::Value;

/// The automatic traits that are promised. The others change too easily, and few programs depend on them.
const AUTO_TRAITS: [&str; 2] = ["Send", "Sync"];

struct Listing<'a> {
    /// The crate's items, by id.
    index: &'a Value,
    lines: &'a mut BTreeSet<String>,
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut lines = BTreeSet::new();
    for file in std::env::args_os().skip(1) {
        let json: Value = serde_json::from_slice(&std::fs::read(file)?)?;
        let root = &json["index"][json["root"].to_string()];
        Listing { index: &json["index"], lines: &mut lines }.add(text(&root["name"]), root);
    }
    lines.iter().for_each(|line| println!("{line}"));
    Ok(())
}

impl<'a> Listing<'a> {
    fn items(&self, ids: &'a Value) -> Vec<&'a Value> {
        list(ids).map(|id| &self.index[id.to_string()]).collect()
    }

    fn promise(&mut self, path: &str, what: impl std::fmt::Display) {
        self.lines.insert(format!("{path} {what}"));
    }

    fn add_all(&mut self, parent: &str, items: Vec<&'a Value>) {
        for item in items {
            let name = item["name"].as_str().unwrap_or_else(|| text(&item["inner"]["use"]["name"]));
            self.add(&format!("{parent}::{name}"), item);
        }
    }

    fn add(&mut self, path: &str, item: &'a Value) {
        let (kind, inner) = tagged(&item["inner"]);
        let is_exhaustive = !item["attrs"].to_string().contains("non_exhaustive");
        match kind {
            "use" => match self.index.get(inner["id"].to_string()) {
                Some(target) => self.add(path, target),
                None => self.promise(path, "is re-exported from another crate"),
            },
            "module" => self.add_all(path, self.items(&inner["items"])),
            "function" => self.promise(path, signature(inner)),
            "struct_field" => self.promise(path, format!("is a field of {}", render(inner))),
            "constant" | "assoc_const" | "type_alias" => {
                self.promise(path, format!("is a {kind} of {}", render(&inner["type"])))
            }
            "struct" | "variant" => {
                self.promise(path, format!("is a {kind}{}", generics(&inner["generics"])));
                let (shape, fields) = tagged(&inner["kind"]);
                let mut members = self.items(fields.get("fields").unwrap_or(fields));
                let has_private =
                    fields["has_stripped_fields"] == true || members.iter().any(|field| field.is_null());
                members.retain(|field| !field.is_null());
                if is_exhaustive && !has_private {
                    self.promise(path, format!("is {shape} with exactly [{}]", names(&members)));
                }
                self.add_all(path, members);
                self.add_impls(path, inner);
            }
            "enum" => {
                self.promise(path, format!("is an enum{}", generics(&inner["generics"])));
                let variants = self.items(&inner["variants"]);
                if is_exhaustive {
                    self.promise(path, format!("has exactly [{}]", names(&variants)));
                }
                self.add_all(path, variants);
                self.add_impls(path, inner);
            }
            "trait" => {
                let members = self.items(&inner["items"]);
                let mut required = members.clone();
                required.retain(|member| member["inner"]["function"]["has_body"] != true);
                self.promise(
                    path,
                    format!(
                        "is a trait [{}] that requires exactly [{}]",
                        render(&inner["bounds"]),
                        names(&required)
                    ),
                );
                self.add_all(path, members);
            }
            other => self.promise(path, format!("is a {other}")),
        }
    }

    fn add_impls(&mut self, path: &str, of: &'a Value) {
        for block in self.items(&of["impls"]).into_iter().map(|item| &item["inner"]["impl"]) {
            if block["trait"].is_null() {
                self.add_all(path, self.items(&block["items"]));
                continue;
            }
            let implemented = named(&block["trait"]);
            let is_promised = block["is_synthetic"] != true || AUTO_TRAITS.contains(&implemented.as_str());
            if is_promised && block["blanket_impl"].is_null() && block["is_negative"] != true {
                self.promise(path, format!("has impl {implemented} for {}", render(&block["for"])));
            }
        }
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// Splits one of rustdoc's enums into the name of its variant and its content.
fn tagged(value: &Value) -> (&str, &Value) {
    let variant = value.as_object().and_then(|object| object.iter().next());
    variant.map_or((text(value), &Value::Null), |(name, content)| (name, content))
}

fn joined(parts: impl Iterator<Item = String>) -> String {
    parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join(", ")
}

fn names(items: &[&Value]) -> String {
    joined(items.iter().map(|item| text(&item["name"]).to_owned()).collect::<BTreeSet<_>>().into_iter())
}

fn signature(function: &Value) -> String {
    let header =
        ["const", "async"].into_iter().filter(|word| function["header"][format!("is_{word}")] == true);
    let header: String = header.flat_map(|word| [word, " "]).collect();
    let inputs = joined(list(&function["sig"]["inputs"]).map(|input| render(&input[1])));
    format!(
        "is {header}fn{}({inputs}) -> ({})",
        generics(&function["generics"]),
        render(&function["sig"]["output"])
    )
}

fn generics(generics: &Value) -> String {
    let types = list(&generics["params"]).filter(|param| param["kind"]["type"]["is_synthetic"] == false);
    let types = types
        .map(|param| format!("{}: [{}]", text(&param["name"]), render(&param["kind"]["type"]["bounds"])));
    let clauses = list(&generics["where_predicates"]).filter_map(|clause| clause.get("bound_predicate"));
    let clauses = clauses.map(|clause| (render(&clause["type"]), render(&clause["bounds"])));
    let clauses = clauses
        .filter(|(_, bounds)| !bounds.is_empty())
        .map(|(bounded, bounds)| format!("{bounded}: [{bounds}]"));
    in_angles(&joined(types.chain(clauses)))
}

fn in_angles(arguments: &str) -> String {
    if arguments.is_empty() { String::new() } else { format!("<{arguments}>") }
}

/// Writes a type's or a trait's name without its module, since items may move between private modules.
fn named(path: &Value) -> String {
    let name = text(&path["path"]).rsplit("::").next().unwrap_or_default();
    format!("{name}{}", in_angles(&render(&path["args"])))
}

/// Writes a type, a bound or a list of them. Of lifetimes, it keeps only `'static`.
fn render(value: &Value) -> String {
    if value.is_array() {
        return joined(list(value).map(render));
    }
    let (kind, inner) = tagged(value);
    match kind {
        "" => String::new(),
        "generic" | "primitive" => text(inner).to_owned(),
        "lifetime" | "outlives" => if inner == "'static" { "'static" } else { "" }.to_owned(),
        "resolved_path" => named(inner),
        "trait_bound" => {
            format!("{}{}", if inner["modifier"] == "maybe" { "?" } else { "" }, named(&inner["trait"]))
        }
        "type" | "equality" => render(inner),
        "tuple" => format!("({})", render(inner)),
        "slice" => format!("[{}]", render(inner)),
        "array" => format!("[{}; {}]", render(&inner["type"]), text(&inner["len"])),
        "impl_trait" => format!("impl [{}]", render(inner)),
        "dyn_trait" => {
            format!("dyn [{}]", joined(list(&inner["traits"]).map(|bound| named(&bound["trait"]))))
        }
        "qualified_path" => format!("{}::{}", render(&inner["self_type"]), text(&inner["name"])),
        "parenthesized" => format!("({}) -> ({})", render(&inner["inputs"]), render(&inner["output"])),
        "function_pointer" => signature(inner),
        "borrowed_ref" => {
            let lifetime = if inner["lifetime"] == "'static" { "'static " } else { "" };
            format!(
                "&{lifetime}{}{}",
                if inner["is_mutable"] == true { "mut " } else { "" },
                render(&inner["type"])
            )
        }
        "angle_bracketed" => {
            let constraint =
                |bound: &Value| format!("{} = {}", text(&bound["name"]), render(&bound["binding"]));
            joined(list(&inner["args"]).map(render).chain(list(&inner["constraints"]).map(constraint)))
        }
        _ => value.to_string(),
    }
}
