//! Reads the asset, the amount and the destinations of a signing write.
//!
//! A rule is worth nothing if the backend reads another value than the gateway did. So a fact is
//! read only where every parser would agree on it, and is unreadable otherwise.

mod input;
pub mod names;
mod source;

use std::collections::HashSet;

use http::{HeaderMap, Method};
use serde_json::value::RawValue;

pub use source::{Source, Sources};

use self::input::Input;
use super::routes::Protocol;
use crate::model::{Amount, Code, Facts, Refusal};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fact {
    Asset,
    Amount,
    Destination,
}

/// A request, as far as facts are read from it.
#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub method: &'a Method,
    /// The path that the route matched, and the query.
    pub target: &'a str,
    pub headers: &'a HeaderMap,
    pub body: &'a [u8],
    pub protocol: Protocol,
}

#[derive(Clone, Debug, Default)]
pub struct Reading {
    pub facts: Facts,
    /// The route's facts that could not be read, and why.
    pub unreadable: Vec<(Fact, String)>,
}

impl Fact {
    pub const ALL: [Fact; 3] = [Fact::Asset, Fact::Amount, Fact::Destination];

    pub fn as_str(self) -> &'static str {
        match self {
            Fact::Asset => "asset",
            Fact::Amount => "amount",
            Fact::Destination => "destination",
        }
    }
}

impl Sources {
    pub fn of(&self, fact: Fact) -> &[Source] {
        match fact {
            Fact::Asset => &self.asset,
            Fact::Amount => &self.amount,
            Fact::Destination => &self.destination,
        }
    }

    pub fn read(&self, message: Message<'_>) -> Reading {
        let mut reading = Reading::default();
        if self.is_empty() {
            return reading;
        }
        let input = Input::of(message);
        // The longest list of destinations, whether or not each of them can be read. None if not even that can be told.
        let mut payees = self.destination.is_empty().then_some(0);
        for fact in [Fact::Asset, Fact::Destination, Fact::Amount] {
            let (sources, facts) = (self.of(fact), &mut reading.facts);
            if sources.is_empty() {
                continue;
            }
            let read = input.as_ref().map_err(String::clone).and_then(|input| {
                let values = values(input, message.target, sources, fact)?;
                match fact {
                    Fact::Destination => payees = values.iter().map(Vec::len).max(),
                    Fact::Amount => check_one_for_each(&values, payees)?,
                    Fact::Asset => {}
                }
                let values = values.concat();
                match fact {
                    _ if values.is_empty() => return Err("is missing".to_owned()),
                    Fact::Asset => facts.asset = Some(asset(values)?),
                    Fact::Amount => facts.amount = Some(sum(&values)?),
                    Fact::Destination => facts.destinations = destinations(values)?,
                }
                Ok(())
            });
            reading.unreadable.extend(read.err().map(|why| (fact, why)));
        }
        reading
    }
}

impl Reading {
    /// Refuses unless the fact was read.
    pub fn require(&self, fact: Fact) -> Result<(), Refusal> {
        let is_read = match fact {
            Fact::Asset => self.facts.asset.is_some(),
            Fact::Amount => self.facts.amount.is_some(),
            Fact::Destination => !self.facts.destinations.is_empty(),
        };
        if is_read {
            return Ok(());
        }
        let why = self.unreadable.iter().find(|(ours, _)| *ours == fact).map_or("is missing", |(_, why)| why);
        let message = format!("The {} {why}. A rule needs it, so send it once, in its plain form.", fact.as_str());
        Err(Code::FactUnreadable.because(message).with("fact", fact.as_str()))
    }
}

/// The text of each value that each source finds.
fn values(input: &Input<'_>, target: &str, sources: &[Source], fact: Fact) -> Result<Vec<Vec<String>>, String> {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let known: Vec<&str> = sources.iter().flat_map(Source::steps).map(String::as_str).collect();
    input::check_query(query, &known, input.protocol)?;
    let of = |source: &Source| {
        let found = input.find(source.steps(), &known)?.into_iter().map(text).collect::<Result<Vec<_>, _>>()?;
        let Some(segment) = source.segment(path) else { return Ok(found) };
        let segment = names::from_segment(segment)?;
        // oRPC and others merge the body over the path's parameters.
        if found.iter().any(|other| names::canonical(other) != names::canonical(&segment))
            || (fact == Fact::Amount && found.len() > 1)
        {
            return Err("is in the path, and the body names another".to_owned());
        }
        Ok(vec![segment])
    };
    sources.iter().map(of).collect()
}

/// A string, or a number that comes through a double unchanged, as it must for JavaScript and Go.
fn text(value: &RawValue) -> Result<String, String> {
    let raw = value.get();
    if raw.starts_with('"') {
        return serde_json::from_str(raw).map_err(|_| "is not Unicode text".to_owned());
    }
    if !raw.starts_with(|c: char| c.is_ascii_digit() || c == '-') {
        return Err("is neither a string nor a number".to_owned());
    }
    let (exact, double) = (Amount::bounded(raw)?, raw.parse::<f64>().unwrap_or(f64::NAN));
    let is_same = |text: String| text.parse::<Amount>().is_ok_and(|read| read == exact);
    if is_same(double.to_string()) && (double.fract() != 0.0 || is_same(format!("{double:.0}"))) {
        Ok(exact.to_string())
    } else {
        Err("is a number that some parsers round, and belongs in a string".to_owned())
    }
}

fn asset(mut values: Vec<String>) -> Result<String, String> {
    values.iter().try_for_each(|value| names::check(value))?;
    if values.iter().any(|other| names::canonical(other) != names::canonical(&values[0])) {
        return Err("is not the same throughout the request".to_owned());
    }
    Ok(values.swap_remove(0))
}

/// A backend may pay one amount to each destination, and ignore all sources but one.
fn check_one_for_each(amounts: &[Vec<String>], payees: Option<usize>) -> Result<(), &'static str> {
    let payees = payees.ok_or("may be paid to each destination, and those cannot be counted")?;
    if amounts.iter().any(|source| (1..payees).contains(&source.len())) {
        return Err("is given for fewer than all destinations, and a backend may pay it to each");
    }
    Ok(())
}

fn sum(values: &[String]) -> Result<Amount, String> {
    let mut sum = Amount::default();
    for value in values {
        sum += &Amount::bounded(value)?;
    }
    Ok(sum)
}

/// Each once, as it was first spelled.
fn destinations(mut values: Vec<String>) -> Result<Vec<String>, String> {
    values.iter().try_for_each(|value| names::check(value))?;
    let mut seen = HashSet::new();
    values.retain(|value| seen.insert(names::canonical(value).into_owned()));
    Ok(values)
}
