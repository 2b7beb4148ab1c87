//! Following `$ref` inside one document, and searching a body's schema for the wallet value.

use std::cell::Cell;
use std::collections::HashSet;

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::percent_decode_str;
use serde_json::Value;

pub(super) const WALLET_PROPERTY: &str = "walletVerification";
/// For the whole document, since every operation may lead through one large graph of schemas.
const MOST_STEPS: usize = 1_000_000;

pub(super) struct References<'a> {
    root: &'a Value,
    steps: Cell<usize>,
}

impl<'a> References<'a> {
    pub fn new(root: &'a Value) -> Self {
        Self { root, steps: Cell::new(0) }
    }

    /// `value`, then each thing that its `$ref` leads to in turn. Members beside a `$ref` count too.
    pub fn chain(&self, mut value: &'a Value) -> Result<Vec<&'a Value>> {
        let (mut chain, mut followed) = (vec![value], HashSet::new());
        while let Some(reference) = value.get("$ref") {
            self.step()?;
            let reference = reference.as_str().context("a $ref is not text")?;
            let Some(pointer) = reference.strip_prefix('#') else {
                bail!("$ref {reference:?} leads to another file; bundle the description into one");
            };
            ensure!(followed.insert(pointer), "$ref {reference:?} leads back to itself in a cycle");
            let target = self.root.pointer(&percent_decode_str(pointer).decode_utf8_lossy());
            value = target.with_context(|| format!("$ref {reference:?} leads nowhere"))?;
            chain.push(value);
        }
        Ok(chain)
    }

    pub fn resolve(&self, value: &'a Value) -> Result<&'a Value> {
        Ok(self.chain(value)?.pop().unwrap_or(value))
    }

    /// Whether some form of the body has the wallet value at its top. The schemas of its properties
    /// are not entered and none is seen twice, so a recursive schema ends.
    pub fn has_wallet_value(&self, schema: &'a Value) -> Result<bool> {
        let (mut waiting, mut seen, mut found) = (vec![schema], HashSet::new(), false);
        while let Some(next) = waiting.pop() {
            self.step()?;
            for schema in self.chain(next)?.into_iter().filter(|&schema| seen.insert(std::ptr::from_ref(schema))) {
                ensure!(schema.is_object() || schema.is_boolean(), "a schema of its body is not an object");
                found |= schema["properties"].get(WALLET_PROPERTY).is_some()
                    || schema["required"]
                        .as_array()
                        .is_some_and(|names| names.iter().any(|name| name == WALLET_PROPERTY));
                for (key, forms) in ["allOf", "anyOf", "oneOf"].iter().filter_map(|key| Some((key, schema.get(key)?))) {
                    waiting.extend(forms.as_array().with_context(|| format!("an {key} of its body is not a list"))?);
                }
                waiting.extend(["then", "else"].iter().filter_map(|key| schema.get(key)));
                waiting.extend(schema["dependentSchemas"].as_object().into_iter().flat_map(|each| each.values()));
            }
        }
        Ok(found)
    }

    fn step(&self) -> Result<()> {
        self.steps.set(self.steps.get() + 1);
        ensure!(
            self.steps.get() <= MOST_STEPS,
            "the description's schemas take more than {MOST_STEPS} steps to follow"
        );
        Ok(())
    }
}
