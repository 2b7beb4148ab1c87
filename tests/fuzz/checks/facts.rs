//! The facts of a request that passes, against those that lenient backends would read: with any rule
//! for names and repeats, numbers as doubles, the body and the query over the path, and oRPC's `meta`.
//! tests/clients/rules-readers.test.js does the same with real ones.

use std::collections::BTreeSet;
use std::fmt;

use bytes::Bytes;
use dalp_gateway::model::{Amount, Facts};
use dalp_gateway::policy::facts::{Message, Source, Sources};
use dalp_gateway::policy::routes::{Pattern, Protocol};
use dalp_gateway::policy::wallet_body::{BYTE_ORDER_MARK, scan};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method};
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

const AMOUNTS: [&str; 2] = ["/amount", "/transfers/*/amount"];
const DESTINATIONS: [&str; 2] = ["/to", "/transfers/*/to"];

#[derive(Clone, Debug)]
enum Tree {
    /// With its repeats.
    Object(Vec<(String, Tree)>),
    List(Vec<Tree>),
    Text(String),
    Number(f64),
    Null,
    /// What no backend reads as the gateway does.
    Other,
}

#[derive(Clone, Copy)]
struct Backend {
    spell: fn(&str) -> String,
    takes_last: bool,
}

/// `input` is a body, after a line with the query if it begins with `?`.
pub fn check(input: &[u8]) -> bool {
    let (query, body) = match input.iter().position(|&byte| byte == b'\n') {
        Some(end) if input.starts_with(b"?") => (String::from_utf8_lossy(&input[1..end]), &input[end + 1..]),
        _ => ("".into(), input),
    };
    check_as(&query, body, Protocol::Rest) | check_as(&query, body, Protocol::Orpc)
}

fn check_as(query: &str, body: &[u8], protocol: Protocol) -> bool {
    let Some(facts) = read(query, body, protocol) else { return false };
    let text = std::str::from_utf8(body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body)).unwrap();
    let shown = format!("?{query} {text} as {protocol:?}");
    let spellings: [fn(&str) -> String; 3] = [
        |name| name.to_owned(),
        |name| name.to_uppercase().to_lowercase(),
        |name| name.to_lowercase().replace(['_', '-'], ""),
    ];
    for backend in spellings.into_iter().flat_map(|spell| [false, true].map(|takes_last| Backend { spell, takes_last }))
    {
        for (key, _) in url::form_urlencoded::parse(query.as_bytes()) {
            let name = (backend.spell)(key.split('[').next().unwrap());
            let is_input = name == "data" && protocol == Protocol::Orpc;
            assert!(!is_input && !["amount", "to", "transfers", "token"].contains(&name.as_str()), "{shown}");
        }
        let input = backend.input(tree(serde_json::from_str(text).unwrap()), protocol);
        let all = |pointers: &[&str]| {
            let found = pointers.iter().flat_map(|it| backend.find(&input, &it.split('/').skip(1).collect::<Vec<_>>()));
            found.map(|value| value.unwrap_or_else(|| panic!("{shown} has an odd value"))).collect::<Vec<_>>()
        };
        let mut sum = Amount::default();
        all(&AMOUNTS).iter().for_each(|amount| sum += &amount.parse::<Amount>().expect(&shown));
        assert_eq!(Some(sum), facts.amount, "{shown}");
        let names = |names: &[String]| names.iter().map(|name| address(name)).collect::<BTreeSet<_>>();
        assert_eq!(names(&all(&DESTINATIONS)), names(&facts.destinations), "{shown}");
        assert!(all(&["/token"]).iter().all(|token| address(token) == "ab"), "{shown}");
        assert_eq!(facts.asset.as_deref(), Some("0xAb"), "{shown}");
    }
    true
}

/// None if a rule that needs them all would refuse the request.
fn read(query: &str, body: &[u8], protocol: Protocol) -> Option<Facts> {
    let pattern = Pattern::parse("/tokens/{token}").unwrap();
    let parse = |texts: &[&str]| texts.iter().map(|text| Source::parse(text, &pattern, false).unwrap()).collect();
    let sources = Sources { asset: parse(&["{token}"]), amount: parse(&AMOUNTS), destination: parse(&DESTINATIONS) };
    let headers = &HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
    let (scanned, target) = (scan(&Bytes::copy_from_slice(body), protocol).ok()?, format!("/tokens/0xAb?{query}"));
    let reading =
        sources.read(Message { method: &Method::POST, target: &target, headers, body: &scanned.body, protocol });
    reading.unreadable.is_empty().then_some(reading.facts)
}

fn address(name: &str) -> String {
    name.to_lowercase().trim_start_matches("0x").to_owned()
}

impl Backend {
    fn input(self, root: Tree, protocol: Protocol) -> Tree {
        if protocol == Protocol::Rest {
            return root;
        }
        let mut input = self.member(&root, "json").cloned().unwrap_or(Tree::Null);
        if let Some(Tree::List(entries)) = self.member(&root, "meta") {
            for entry in entries {
                let Tree::List(entry) = entry else { return Tree::Other };
                let Some((kind, way)) = entry.split_first() else { return Tree::Other };
                convert(&mut input, way, matches!(kind, Tree::Number(kind) if *kind == 0.0));
            }
        }
        input
    }

    fn member<'t>(self, object: &'t Tree, name: &str) -> Option<&'t Tree> {
        let Tree::Object(members) = object else { return None };
        let mut named = members.iter().filter(|(theirs, _)| (self.spell)(theirs) == name).map(|(_, value)| value);
        let own = if self.takes_last { named.next_back() } else { named.next() };
        own.or_else(|| self.member(&members.iter().find(|(theirs, _)| theirs == "__proto__")?.1, name))
    }

    /// None stands for a value that is neither text nor a number.
    fn find(self, value: &Tree, steps: &[&str]) -> Vec<Option<String>> {
        match (value, steps) {
            (Tree::Null, _) => Vec::new(),
            (Tree::Text(text), []) => vec![Some(text.clone())],
            (Tree::Number(number), []) => vec![Some(number.to_string())],
            (Tree::List(items), []) => items.iter().flat_map(|item| self.find(item, &[])).collect(),
            (Tree::List(items), ["*", rest @ ..]) => items.iter().flat_map(|item| self.find(item, rest)).collect(),
            (Tree::Object(_), [name, rest @ ..]) if *name != "*" => {
                self.member(value, name).map(|next| self.find(next, rest)).unwrap_or_default()
            }
            _ => vec![None],
        }
    }
}

/// One entry of `meta`. Only digits come through `BigInt` as what they were.
fn convert(value: &mut Tree, way: &[Tree], is_integer: bool) {
    let Some((step, rest)) = way.split_first() else {
        if !(is_integer && matches!(&*value, Tree::Text(text) if text.bytes().all(|byte| byte.is_ascii_digit()))) {
            *value = Tree::Other;
        }
        return;
    };
    let step = match step {
        Tree::Text(name) => name.clone(),
        Tree::Number(index) => index.to_string(),
        _ => return *value = Tree::Other,
    };
    match value {
        Tree::Object(members) => {
            if members.iter().all(|(name, _)| *name != step) {
                members.push((step.clone(), Tree::Null));
            }
            members.iter_mut().filter(|(name, _)| *name == step).for_each(|(_, next)| convert(next, rest, is_integer));
        }
        Tree::List(items) => match step.parse::<usize>().ok().filter(|&index| index < items.len()) {
            Some(index) => convert(&mut items[index], rest, is_integer),
            None => items.push(Tree::Other),
        },
        _ => *value = Tree::Other,
    }
}

fn tree(raw: &RawValue) -> Tree {
    let text = raw.get();
    let list = |items: Vec<&RawValue>| Tree::List(items.into_iter().map(tree).collect());
    let read = match text.as_bytes()[0] {
        b'{' => serde_json::Deserializer::from_str(text).deserialize_map(Members).ok(),
        b'[' => serde_json::from_str(text).ok().map(list),
        b'"' => serde_json::from_str(text).ok().map(Tree::Text),
        b'n' => Some(Tree::Null),
        _ => text.parse().ok().map(Tree::Number),
    };
    read.unwrap_or(Tree::Other)
}

struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = Tree;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Tree, A::Error> {
        let mut members = Vec::new();
        while let Some((name, value)) = map.next_entry::<String, &'de RawValue>()? {
            members.push((name, tree(value)));
        }
        Ok(Tree::Object(members))
    }
}
