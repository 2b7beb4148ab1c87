//! Reading resources of either kind: filters, pages and the choice of attributes.

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};

use super::syntax::{self, Operation, Path, Term};
use crate::account::scim::Directory;
use crate::model::{Code, Outcome, Refusal};
use crate::store::Tx;

pub const LARGEST_PAGE: usize = 200;
const USUAL_PAGE: usize = 100;

/// Users or Groups. What reads gives ids, and `show` makes a resource of one.
pub struct Kind {
    pub name: &'static str,
    /// The audit events of creating, changing and deleting one.
    pub events: [&'static str; 3],
    /// Whether showing one can cost much more than patching it.
    pub is_large: bool,
    pub create: fn(&Directory<'_>, &[Operation]) -> Outcome<String>,
    pub replace: fn(&Directory<'_>, &str, &[Operation]) -> Outcome<()>,
    pub patch: fn(&Directory<'_>, &str, &[Operation]) -> Outcome<()>,
    /// Does what must hold of a change that was refused.
    pub salvage: fn(&Directory<'_>, &str, &[Operation]) -> Outcome<()>,
    pub delete: fn(&Directory<'_>, &str) -> Outcome<()>,
    pub all: fn(&Directory<'_>, &mut Tx<'_>) -> anyhow::Result<Ids>,
    pub matching: fn(&Directory<'_>, &mut Tx<'_>, &Term) -> Outcome<Ids>,
    pub show: fn(&Directory<'_>, &mut Tx<'_>, &str, &Query) -> anyhow::Result<Shown>,
}

pub type Ids = Vec<String>;
/// None if the directory has no such resource.
pub type Shown = Option<Value>;

pub struct Query {
    filter: Vec<Term>,
    skip: usize,
    count: usize,
    only: Vec<Path>,
    excluded: Vec<Path>,
}

impl Kind {
    pub fn location(&self, base: &str, id: &str) -> String {
        format!("{base}/{}s/{id}", self.name)
    }
}

impl Query {
    pub fn from_url(query: &str) -> Result<Self, Refusal> {
        let pairs = url::form_urlencoded::parse(query.as_bytes());
        Self::read(pairs.map(|(name, value)| (name.to_ascii_lowercase(), Value::from(value.into_owned()))).collect())
    }

    pub fn from_body(body: &[u8]) -> Result<Self, Refusal> {
        Self::read(syntax::object(body)?)
    }

    pub fn is_selective(&self) -> bool {
        !self.only.is_empty() || !self.excluded.is_empty()
    }

    /// Whether the answer is to have this attribute, or this part of it. Both are in lower case.
    pub fn wants(&self, attribute: &str, part: Option<&str>) -> bool {
        let covers = |path: &Path| path.attribute == attribute && (path.part.is_none() || path.part.as_deref() == part);
        let is_asked = |path: &Path| covers(path) || (part.is_none() && path.attribute == attribute);
        (self.only.is_empty() || self.only.iter().any(is_asked)) && !self.excluded.iter().any(covers)
    }

    pub fn one(&self, directory: &Directory<'_>, kind: &Kind, id: &str, base: &str) -> Outcome<Value> {
        let none = || Code::NotFound.because(format!("There is no such {}.", kind.name.to_ascii_lowercase()));
        Ok(self.show(directory, &mut directory.context.store().view(), kind, id, base)?.ok_or_else(none)?)
    }

    pub fn list(&self, directory: &Directory<'_>, kinds: &[&Kind], base: &str) -> Outcome<Value> {
        let (mut tx, mut found) = (directory.context.store().view(), Vec::new());
        for &kind in kinds {
            let mut ids: Option<BTreeSet<String>> = None;
            for term in &self.filter {
                let matching = (kind.matching)(directory, &mut tx, term)?.into_iter();
                ids = Some(matching.filter(|id| ids.as_ref().is_none_or(|so_far| so_far.contains(id))).collect());
            }
            let ids = match ids {
                Some(ids) => Vec::from_iter(ids),
                None => (kind.all)(directory, &mut tx)?,
            };
            found.extend(ids.into_iter().map(|id| (kind, id)));
        }
        let mut page = Vec::new();
        for (kind, id) in found.iter().skip(self.skip).take(self.count) {
            page.extend(self.show(directory, &mut tx, kind, id, base)?);
        }
        Ok(listed(page, self.skip, found.len()))
    }

    fn show(
        &self,
        directory: &Directory<'_>,
        tx: &mut Tx<'_>,
        kind: &Kind,
        id: &str,
        base: &str,
    ) -> anyhow::Result<Shown> {
        let Some(mut resource) = (kind.show)(directory, tx, id, self)? else { return Ok(None) };
        resource["meta"]["resourceType"] = kind.name.into();
        resource["meta"]["location"] = kind.location(base, id).into();
        for member in resource.get_mut("members").and_then(Value::as_array_mut).into_iter().flatten() {
            member["$ref"] = format!("{base}/Users/{}", member["value"].as_str().unwrap_or_default()).into();
        }
        if let Some(attributes) = resource.as_object_mut().filter(|_| self.is_selective()) {
            attributes.retain(|name, value| self.trim(&name.to_ascii_lowercase(), value));
        }
        (resource["schemas"], resource["id"]) = (json!([schema_id(kind.name)]), id.into());
        Ok(Some(resource))
    }

    /// Takes out the parts that are not wanted, and says whether the attribute is.
    fn trim(&self, attribute: &str, value: &mut Value) -> bool {
        let items = match value {
            Value::Array(items) => items.as_mut_slice(),
            one => std::slice::from_mut(one),
        };
        for parts in items.iter_mut().filter_map(Value::as_object_mut) {
            parts.retain(|part, _| self.wants(attribute, Some(&part.to_ascii_lowercase())));
        }
        self.wants(attribute, None)
    }

    fn read(fields: Map<String, Value>) -> Result<Self, Refusal> {
        let get = |name: &str| fields.get(&name.to_ascii_lowercase()).filter(|it| !it.is_null() && **it != "");
        // As the standard asks, a number below the least counts as the least.
        let number = |name: &str, usual: usize| -> Result<usize, Refusal> {
            let Some(value) = get(name) else { return Ok(usual) };
            let number = value.as_i64().or_else(|| value.as_str()?.trim().parse().ok());
            Ok(usize::try_from(number.ok_or_else(|| Refusal::invalid(name, "must be a whole number"))?).unwrap_or(0))
        };
        let paths = |name: &str| -> Result<Vec<Path>, Refusal> {
            let values = get(name).map(|it| it.as_array().map_or(std::slice::from_ref(it), Vec::as_slice));
            let names = values.into_iter().flatten().filter_map(Value::as_str).flat_map(|names| names.split(','));
            names.filter(|name| !name.trim().is_empty()).take(100).map(Path::parse).collect()
        };
        let filter = get("filter").map(|filter| syntax::filter(filter.as_str().unwrap_or_default()));
        Ok(Self {
            filter: filter.transpose()?.unwrap_or_default(),
            skip: number("startIndex", 1)?.saturating_sub(1),
            count: number("count", USUAL_PAGE)?.min(LARGEST_PAGE),
            only: paths("attributes")?,
            excluded: paths("excludedAttributes")?,
        })
    }
}

pub fn schema_id(name: &str) -> String {
    format!("urn:ietf:params:scim:schemas:core:2.0:{name}")
}

pub fn listed(page: Vec<Value>, skipped: usize, total: usize) -> Value {
    json!({
        "schemas": ["urn:ietf:params:scim:api:messages:2.0:ListResponse"],
        "totalResults": total,
        "startIndex": skipped + 1,
        "itemsPerPage": page.len(),
        "Resources": page,
    })
}
