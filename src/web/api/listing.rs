//! Filtering, sorting and paging of lists, by the fields that clients see.

use serde::Serialize;
use serde_json::Value;

use super::views::wire;
use crate::model::{Email, Outcome, Refusal};

wire! { Deserialize:
    // All text, since a flattened field's own errors would not name it.
    pub(super) struct Arrangement {
        /// A field of the answer. The default is the order of creation.
        sort_by: Option<String>,
        /// `asc` or `desc`.
        sort_direction: Option<String>,
        filter_field: Option<String>,
        filter_value: Option<String>,
        /// `eq` (the default), `ne`, `lt`, `lte`, `gt`, `gte`, `contains`, `starts_with` or `ends_with`.
        filter_operator: Option<String>,
    }
}

impl Arrangement {
    /// `fields` are those that may be named. They compare as lower-case text, which orders dates too.
    pub fn apply<T: Serialize>(&self, items: Vec<T>, fields: &[&str]) -> Outcome<Vec<T>> {
        let (filter, sort) =
            (known("filterField", &self.filter_field, fields)?, known("sortBy", &self.sort_by, fields)?);
        let descending = known("sortDirection", &self.sort_direction, &["asc", "desc"])? == Some("desc");
        let (fits, wanted) = (self.operator()?, self.filter_value.as_deref().map(str::to_lowercase));
        let filter = match (filter, wanted) {
            (Some(_), None) => return Err(Refusal::invalid("filterValue", "is required with filterField").into()),
            (None, Some(_)) => return Err(Refusal::invalid("filterField", "is required with filterValue").into()),
            (field, wanted) => field.zip(wanted),
        };

        let mut kept = Vec::new();
        for item in items {
            let shown = serde_json::to_value(&item).map_err(anyhow::Error::from)?;
            if filter.as_ref().is_none_or(|(field, wanted)| fits(&like(field, text(&shown[field]), wanted), wanted)) {
                kept.push((sort.map(|field| text(&shown[field])), item));
            }
        }
        kept.sort_by(|(first, _), (second, _)| first.cmp(second));
        if descending {
            kept.reverse();
        }
        Ok(kept.into_iter().map(|(_, item)| item).collect())
    }

    fn operator(&self) -> Result<fn(&str, &str) -> bool, Refusal> {
        Ok(match self.filter_operator.as_deref().unwrap_or("eq") {
            "eq" => |value, wanted| value == wanted,
            "ne" => |value, wanted| value != wanted,
            "lt" => |value, wanted| value < wanted,
            "lte" => |value, wanted| value <= wanted,
            "gt" => |value, wanted| value > wanted,
            "gte" => |value, wanted| value >= wanted,
            "contains" => |value, wanted| value.contains(wanted),
            "starts_with" => |value, wanted| value.starts_with(wanted),
            "ends_with" => |value, wanted| value.ends_with(wanted),
            _ => {
                let problem = "must be one of eq, ne, lt, lte, gt, gte, contains, starts_with, ends_with";
                return Err(Refusal::invalid("filterOperator", problem));
            }
        })
    }
}

/// One page of `items`, and how many there are in all.
pub(super) fn page<T>(items: Vec<T>, offset: Option<usize>, limit: Option<usize>) -> (Vec<T>, usize) {
    let total = items.len();
    (items.into_iter().skip(offset.unwrap_or(0)).take(limit.unwrap_or(usize::MAX)).collect(), total)
}

fn known<'a>(parameter: &str, value: &'a Option<String>, choices: &[&str]) -> Result<Option<&'a str>, Refusal> {
    match value.as_deref() {
        Some(value) if !choices.contains(&value) => {
            Err(Refusal::invalid(parameter, format_args!("must be one of {}", choices.join(", "))))
        }
        value => Ok(value),
    }
}

/// An address is compared in the spelling that was asked for.
fn like(field: &str, value: String, wanted: &str) -> String {
    if field != "email" {
        return value;
    }
    Email::spellings(&value).into_iter().find(|spelling| spelling.contains(wanted)).unwrap_or(value)
}

fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.to_lowercase(),
        other => other.to_string(),
    }
}
