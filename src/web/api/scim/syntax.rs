//! SCIM's paths, filters and patches. Names are read in any letter case, and kept in lower case.

use serde_json::value::RawValue;
use serde_json::{Map, Value};

use crate::account::fields;
use crate::model::{Code, Refusal};
use crate::policy::wallet_body::{self, MAX_DEPTH};

const CORE: &str = "urn:ietf:params:scim:schemas:core:2.0:";
const LONGEST_FILTER: usize = 2000;
const MOST_OPERATIONS: usize = 10_000;
/// Any other attribute is ignored, so its path may have a filter that is not understood.
const KEPT: [&str; 7] = ["username", "externalid", "displayname", "name", "emails", "active", "members"];

/// `attribute[chosen].part`
pub struct Path {
    pub attribute: String,
    pub chosen: Option<Term>,
    pub part: Option<String>,
}

/// `attribute eq "value"`
pub struct Term {
    pub attribute: String,
    pub value: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Op {
    Add,
    Replace,
    Remove,
}

pub struct Operation {
    pub op: Op,
    pub path: Path,
    pub value: Value,
}

/// The operations of a body that could be read, and the fault of the first that could not.
#[derive(Default)]
pub struct Sent {
    pub operations: Vec<Operation>,
    fault: Option<Refusal>,
}

impl Sent {
    pub fn whole(&self) -> Result<&[Operation], Refusal> {
        self.fault.clone().map_or(Ok(&self.operations[..]), Err)
    }

    fn add_entry(&mut self, mut entry: Value) -> Result<(), Refusal> {
        let op = match entry["op"].as_str().map(str::to_ascii_lowercase).as_deref() {
            Some("add") => Op::Add,
            Some("replace") => Op::Replace,
            Some("remove") => Op::Remove,
            _ => return Err(fault("invalidSyntax", "op must be add, replace or remove.")),
        };
        let value = entry.get_mut("value").map(Value::take);
        match (&entry["path"], value) {
            (Value::String(path), value) if !path.is_empty() && (value.is_some() || op == Op::Remove) => {
                self.add(op, path, value.unwrap_or_default());
            }
            _ if op == Op::Remove => return Err(fault("noTarget", "remove needs a path.")),
            (path, Some(Value::Object(members))) if path.is_null() || *path == "" => self.add_each(op, members),
            _ => return Err(Refusal::invalid("value", "is needed, and must be an object if there is no path")),
        }
        Ok(())
    }

    fn add_each(&mut self, op: Op, members: Map<String, Value>) {
        members.into_iter().for_each(|(name, value)| self.add(op, &name, value));
    }

    fn add(&mut self, op: Op, path: &str, value: Value) {
        match Path::parse(path) {
            Ok(path) => self.operations.push(Operation { op, path, value }),
            Err(fault) => self.fault = self.fault.take().or(Some(fault)),
        }
    }
}

impl Path {
    pub fn parse(typed: &str) -> Result<Self, Refusal> {
        let wrong = || fault("invalidPath", "A path must look like name.givenName or emails[type eq \"work\"].value.");
        let typed = typed.trim();
        let (name, chosen, rest) = match typed.split_once('[') {
            None => (typed, None, ""),
            Some((name, rest)) => {
                let (inside, rest) = rest.rsplit_once(']').ok_or_else(wrong)?;
                (name, Some(comparison(&words(inside))), rest)
            }
        };
        let name = format!("{name}{rest}").to_ascii_lowercase();
        let name = name.strip_prefix(CORE).and_then(|rest| rest.split_once(':')).map_or(&*name, |(_, name)| name);
        if name.is_empty() || name.contains(char::is_whitespace) {
            return Err(wrong());
        }
        // An extension's name has a dot of its own.
        let parts = name.split_once('.').filter(|_| !name.starts_with("urn:"));
        let (attribute, part) = parts.map_or((name, None), |(attribute, part)| (attribute, Some(part.to_owned())));
        if matches!(chosen, Some(None)) && KEPT.contains(&attribute) {
            return Err(wrong());
        }
        Ok(Self { attribute: attribute.to_owned(), chosen: chosen.flatten(), part })
    }
}

impl Operation {
    /// What it leaves in a text attribute.
    pub fn text(&self, field: &str) -> Result<Option<String>, Refusal> {
        if self.op == Op::Remove { Ok(None) } else { text(field, &self.value) }
    }

    pub fn required_text(&self, field: &str) -> Result<String, Refusal> {
        if self.op == Op::Remove {
            return Err(fault("mutability", format!("{field} cannot be removed.")));
        }
        self.text(field)?.ok_or_else(|| missing(field))
    }

    /// The values for an attribute that has many. One may stand for a list of one.
    pub fn items(&self) -> &[Value] {
        match &self.value {
            Value::Null => &[],
            Value::Array(items) => items,
            one => std::slice::from_ref(one),
        }
    }
}

/// Comparisons by `eq`, joined by `and`: all that providers send.
pub fn filter(typed: &str) -> Result<Vec<Term>, Refusal> {
    let term = |words: &[&str]| {
        let Path { attribute, chosen, part } = Path::parse(words.first()?).ok()?;
        let (part, value) = match (words.len(), chosen) {
            (1, Some(chosen)) => (Some(chosen.attribute), chosen.value),
            _ => (part, comparison(words)?.value),
        };
        let attribute = part.filter(|part| part != "value").map_or(attribute.clone(), |it| format!("{attribute}.{it}"));
        Some(Term { attribute, value })
    };
    if typed.len() > LONGEST_FILTER {
        return Err(fault("invalidFilter", format!("A filter must be at most {LONGEST_FILTER} bytes.")));
    }
    let terms: Option<_> = words(typed).split(|word| word.eq_ignore_ascii_case("and")).map(term).collect();
    terms
        .ok_or_else(|| fault("invalidFilter", "A filter must be comparisons such as userName eq \"x\", joined by and."))
}

/// A whole resource, as the operations that would set each of its attributes.
pub fn resource(body: &[u8]) -> Result<Sent, Refusal> {
    let mut sent = Sent::default();
    sent.add_each(Op::Replace, object(body)?);
    Ok(sent)
}

pub fn patch(body: &[u8]) -> Result<Sent, Refusal> {
    let Some(Value::Array(listed)) = object(body)?.remove("operations") else {
        return Err(fault("invalidSyntax", "A patch needs a list of Operations."));
    };
    let mut sent = Sent::default();
    for entry in listed {
        if let Err(fault) = sent.add_entry(entry) {
            sent.fault.get_or_insert(fault);
        }
    }
    if sent.operations.len() > MOST_OPERATIONS {
        sent.fault = Some(Refusal::invalid("Operations", format_args!("must be at most {MOST_OPERATIONS}")));
    }
    Ok(sent)
}

pub fn object(body: &[u8]) -> Result<Map<String, Value>, Refusal> {
    let root = serde_json::from_slice(body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(body)).map_err(not_json)?;
    match read(root, 1)? {
        Value::Object(members) => Ok(members),
        _ => Err(Code::InvalidJson.because("The body must be a JSON object.")),
    }
}

pub fn text(field: &str, value: &Value) -> Result<Option<String>, Refusal> {
    match value {
        Value::Null => Ok(None),
        Value::String(typed) => fields::optional_name(field, Some(typed)),
        Value::Number(number) => Ok(Some(number.to_string())),
        _ => Err(Refusal::invalid(field, "must be a string")),
    }
}

/// Entra ID sends `"False"`.
pub fn flag(field: &str, value: &Value) -> Result<Option<bool>, Refusal> {
    let spelled = || value.as_str()?.to_ascii_lowercase().parse::<bool>().ok();
    match value.as_bool().or_else(spelled) {
        None if !value.is_null() => Err(Refusal::invalid(field, "must be true or false")),
        flag => Ok(flag),
    }
}

pub fn missing(field: &str) -> Refusal {
    Refusal::invalid(field, "is required")
}

pub fn fault(scim_type: &str, message: impl Into<String>) -> Refusal {
    Code::Validation.because(message.into()).with("scimType", scim_type)
}

fn comparison(words: &[&str]) -> Option<Term> {
    let &[attribute, operator, value] = words else { return None };
    let value: String = if value.starts_with('"') { serde_json::from_str(value).ok()? } else { value.to_owned() };
    operator.eq_ignore_ascii_case("eq").then(|| Term { attribute: attribute.to_ascii_lowercase(), value })
}

/// Splits at the spaces outside quotes and brackets.
fn words(typed: &str) -> Vec<&str> {
    let (mut in_quotes, mut in_brackets, mut is_escaped) = (false, false, false);
    let divides = |c: char| {
        match c {
            _ if std::mem::take(&mut is_escaped) => {}
            '\\' => is_escaped = in_quotes,
            '"' => in_quotes = !in_quotes,
            '[' | ']' if !in_quotes => in_brackets = c == '[',
            _ => {}
        }
        c.is_whitespace() && !in_quotes && !in_brackets
    };
    typed.split(divides).filter(|word| !word.is_empty()).collect()
}

/// Level by level, since serde_json would parse a member with its reserved name as more JSON, past every limit.
fn read(raw: &RawValue, depth: usize) -> Result<Value, Refusal> {
    match raw.get().as_bytes().first() {
        Some(b'{' | b'[') if depth > MAX_DEPTH => {
            Err(Code::InvalidJson.because(format!("The body is nested deeper than {MAX_DEPTH} levels.")))
        }
        Some(b'[') => {
            let items: Vec<&RawValue> = serde_json::from_str(raw.get()).map_err(not_json)?;
            items.into_iter().map(|item| read(item, depth + 1)).collect()
        }
        Some(b'{') => {
            let members = wallet_body::members(raw)?.into_iter();
            let members = members.map(|it| Ok((it.name.to_ascii_lowercase(), read(it.value, depth + 1)?)));
            members.collect::<Result<_, Refusal>>().map(Value::Object)
        }
        _ => serde_json::from_str(raw.get()).map_err(not_json),
    }
}

fn not_json(error: serde_json::Error) -> Refusal {
    Code::InvalidJson.because(format!("The body is not valid JSON: {error}."))
}
