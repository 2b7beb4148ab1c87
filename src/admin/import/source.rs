//! Better Auth's tables, under whichever names the source gives them.

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::model::{Refusal, Secret, Time};
use crate::store::foreign::{Foreign, Table, Values};

const PAGE: usize = 500;
/// Escaped, two ids and an index name must still fit in a key of the store.
const LONGEST_ID: usize = 128;

/// The columns that are read; no other leaves the source. `a|b` is a column that was renamed.
pub struct Shape {
    pub table: &'static str,
    /// Whatever restricts a credential is here: to take a missing column as null would lift it.
    required: &'static [&'static str],
    optional: &'static [&'static str],
}

pub const USER: Shape = Shape {
    table: "user",
    required: &["id", "name", "email"],
    optional: &[
        "emailVerified",
        "image",
        "role",
        "banned",
        "banReason",
        "banExpires",
        "twoFactorEnabled",
        "createdAt",
        "updatedAt",
    ],
};
pub const ACCOUNT: Shape =
    Shape { table: "account", required: &["id", "userId", "providerId", "password"], optional: &[] };
pub const TWO_FACTOR: Shape =
    Shape { table: "twoFactor", required: &["id", "userId", "secret", "backupCodes"], optional: &["verified"] };
pub const PASSKEY: Shape = Shape {
    table: "passkey",
    required: &["id", "userId", "credentialID", "publicKey", "counter", "deviceType", "backedUp"],
    optional: &["name", "transports", "aaguid", "createdAt"],
};
pub const ORGANIZATION: Shape =
    Shape { table: "organization", required: &["id", "name", "slug"], optional: &["logo", "metadata", "createdAt"] };
pub const MEMBER: Shape =
    Shape { table: "member", required: &["id", "organizationId", "userId", "role"], optional: &["createdAt"] };
pub const INVITATION: Shape = Shape {
    table: "invitation",
    required: &["id", "organizationId", "email", "role", "status", "inviterId", "expiresAt"],
    optional: &["createdAt"],
};
pub const API_KEY: Shape = Shape {
    table: "apikey",
    required: &["id", "referenceId|userId", "key", "enabled", "expiresAt", "permissions"],
    optional: &[
        "name",
        "start",
        "prefix",
        "metadata",
        "remaining",
        "refillAmount",
        "rateLimitEnabled",
        "rateLimitMax",
        "rateLimitTimeWindow",
        "createdAt",
        "updatedAt",
    ],
};

pub struct Source {
    database: Foreign,
    found: Vec<Found>,
}

struct Found {
    shape: &'static Shape,
    table: Table,
    /// Better Auth's name for each of the table's columns.
    fields: Vec<&'static str>,
}

pub struct Row<'a> {
    fields: &'a [&'static str],
    values: Values,
}

/// Why a row cannot be taken.
#[derive(Clone, Debug)]
pub struct Unfit(pub String);

impl Source {
    /// Fails if a table lacks a column, before any row is read.
    pub fn open(url: &Secret, password: Option<&Secret>) -> Result<Self> {
        let database = Foreign::open(url, password).context("--from")?;
        let tables = database.tables()?;
        let shapes = [&USER, &ACCOUNT, &TWO_FACTOR, &PASSKEY, &ORGANIZATION, &MEMBER, &INVITATION, &API_KEY];
        let found = shapes.into_iter().filter_map(|shape| find(shape, &tables).transpose()).collect::<Result<_>>()?;
        let source = Self { database, found };
        for shape in [&USER, &ACCOUNT] {
            ensure!(
                source.has(shape),
                "{} has no table named {}, so it is not a Better Auth database; for tables in another schema, add \
                 ?options=-csearch_path%3DSCHEMA to the URL",
                source.name(),
                shape.table
            );
        }
        ensure!(
            !source.has(&TWO_FACTOR)
                || source.found(&USER).is_some_and(|user| user.fields.contains(&"twoFactorEnabled")),
            "the table user has no column twoFactorEnabled, which says whose twoFactor row counts"
        );
        Ok(source)
    }

    pub fn name(&self) -> &str {
        &self.database.name
    }

    /// A plugin that the source does not use has no table.
    pub fn has(&self, shape: &Shape) -> bool {
        self.found(shape).is_some()
    }

    pub fn count(&self, shape: &Shape) -> Result<u64> {
        self.found(shape).map_or(Ok(0), |found| self.database.count(&found.table))
    }

    pub fn pages(&self, shape: &Shape, mut visit: impl FnMut(&[Row<'_>]) -> Result<()>) -> Result<()> {
        let Some(Found { table, fields, .. }) = self.found(shape) else { return Ok(()) };
        self.database.pages(table, PAGE, |page| {
            visit(&page.into_iter().map(|values| Row { fields, values }).collect::<Vec<_>>())
        })
    }

    fn found(&self, shape: &Shape) -> Option<&Found> {
        self.found.iter().find(|found| found.shape.table == shape.table)
    }
}

impl Row<'_> {
    /// For reports, however unfit it is as an id.
    pub fn label(&self) -> &str {
        self.get("id").unwrap_or_default()
    }

    pub fn get(&self, field: &str) -> Option<&str> {
        self.values.get(self.fields.iter().position(|each| *each == field)?)
    }

    pub fn text(&self, field: &str) -> Result<&str, Unfit> {
        self.get(field).ok_or_else(|| Unfit(format!("its {field} is null")))
    }

    /// Ids travel to upstreams in headers, so they are plain ASCII.
    pub fn id<Id: From<String>>(&self, field: &str) -> Result<Id, Unfit> {
        let id = self.text(field)?;
        if (1..=LONGEST_ID).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Ok(id.to_owned().into());
        }
        Err(Unfit(format!("its {field} is not 1 to {LONGEST_ID} visible ASCII characters")))
    }

    pub fn flag(&self, field: &str) -> Result<Option<bool>, Unfit> {
        self.parsed(field, "true or false", |text| match text {
            "true" | "1" => Some(true),
            "false" | "0" => Some(false),
            _ => None,
        })
    }

    pub fn number(&self, field: &str) -> Result<Option<i64>, Unfit> {
        self.parsed(field, "a whole number", |text| text.parse().ok())
    }

    pub fn time(&self, field: &str) -> Result<Option<Time>, Unfit> {
        self.parsed(field, "a time", |text| match text {
            "Infinity" => Some(Time::from_millis(i64::MAX)),
            "-Infinity" => Some(Time::default()),
            _ => text.parse().map(Time::from_millis).ok().or_else(|| text.parse().ok()),
        })
    }

    /// None for SQL's null and for JSON's. Some versions encoded an object twice.
    pub fn json(&self, field: &str) -> Result<Option<Value>, Unfit> {
        let value = self.parsed(field, "JSON", |text| match serde_json::from_str(text).ok()? {
            Value::String(inner) => serde_json::from_str(&inner).ok(),
            value => Some(value),
        })?;
        Ok(value.filter(|value| !value.is_null()))
    }

    /// All that the row says, to tell at a later run whether it has changed. Better Auth sets
    /// `updatedAt` whenever a key is used, which is no change.
    pub fn contents(&self) -> String {
        let mut contents = String::new();
        for (column, field) in self.fields.iter().enumerate().filter(|(_, field)| **field != "updatedAt") {
            // PostgreSQL's text cannot hold a NUL.
            contents.extend(self.values.get(column).into_iter().flat_map(|value| [field, "\0", value, "\0"]));
        }
        contents
    }

    fn parsed<T>(&self, field: &str, kind: &str, parse: impl Fn(&str) -> Option<T>) -> Result<Option<T>, Unfit> {
        self.get(field).map(|text| parse(text).ok_or_else(|| Unfit(format!("its {field} is not {kind}")))).transpose()
    }
}

impl From<&str> for Unfit {
    fn from(reason: &str) -> Self {
        Self(reason.to_owned())
    }
}

impl From<Refusal> for Unfit {
    fn from(refusal: Refusal) -> Self {
        Self(refusal.message.into())
    }
}

impl From<anyhow::Error> for Unfit {
    fn from(error: anyhow::Error) -> Self {
        Self(error.to_string())
    }
}

fn find(shape: &'static Shape, tables: &[Table]) -> Result<Option<Found>> {
    let named = |name: String| tables.iter().filter(move |table| fold(&table.name) == name).collect::<Vec<_>>();
    let (singular, plural) = (named(fold(shape.table)), named(fold(shape.table) + "s"));
    let table = match if singular.is_empty() { &plural[..] } else { &singular[..] } {
        [] => return Ok(None),
        [table] => table,
        [one, other, ..] => bail!("both {} and {} could be the table {}", one.name, other.name, shape.table),
    };
    let (mut columns, mut fields) = (Vec::new(), Vec::new());
    for names in shape.required.iter().chain(shape.optional) {
        let column = names.split('|').find_map(|name| table.columns.iter().find(|each| fold(&each.name) == fold(name)));
        match column {
            Some(column) => {
                columns.push(column.clone());
                fields.extend(names.split('|').next());
            }
            None if shape.optional.contains(names) => {}
            None => bail!("the table {} has no column {}", table.name, names.replace('|', " or ")),
        }
    }
    Ok(Some(Found { shape, table: Table { name: table.name.clone(), columns }, fields }))
}

/// Alike for `credentialID`, `credential_id` and `credential_i_d`.
fn fold(name: &str) -> String {
    name.replace('_', "").to_lowercase()
}
