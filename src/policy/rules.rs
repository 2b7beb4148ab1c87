//! Which rules apply to a signing write, and what they come to. Their order means nothing: the
//! strictest effect wins, and approvals add up.

use std::sync::Arc;
use std::time::Duration;

use super::audience::Audience;
use super::facts::names::{self, List};
use super::facts::{Fact, Reading};
use crate::model::{Amount, Code, Demand, Refusal};

#[derive(Debug, Default)]
pub struct Rules(pub Vec<Arc<Rule>>);

#[derive(Clone, Debug)]
pub struct Rule {
    pub name: String,
    pub line: usize,
    /// Indexes into the config's routes, in order.
    pub routes: Vec<usize>,
    pub callers: Vec<CallerKind>,
    /// Its `roles` and `organizations`.
    pub audience: Audience,
    pub assets: Option<Arc<List>>,
    pub amount_over: Option<Amount>,
    pub destination_in: Option<Arc<List>>,
    pub destination_not_in: Option<Arc<List>>,
    pub total_over: Option<Limit>,
    pub count_over: Option<Limit>,
    /// Whether its routes have an asset, by which amounts are totalled apart.
    pub has_asset: bool,
    /// None denies.
    pub demand: Option<Demand>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallerKind {
    Session,
    ApiKey,
}

#[derive(Clone, Debug)]
pub struct Limit {
    pub most: Amount,
    pub per: Duration,
    pub by: By,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum By {
    #[default]
    Organization,
    /// A person with all their keys, since they could make another for each new total.
    Caller,
}

/// Who sends a signing write, and by which route.
#[derive(Clone, Copy)]
pub struct Sender<'a> {
    pub route: usize,
    pub kind: CallerKind,
    pub user: &'a str,
    pub organization: Option<&'a str>,
    pub role: Option<&'a str>,
}

/// The rules that apply to a request, or will if their totals are exceeded.
#[derive(Debug, Default)]
pub struct Ruling {
    /// Whose totals these are: the organization, or else the user.
    pub owner: String,
    pub rules: Vec<(Arc<Rule>, Vec<Meter>)>,
}

/// A request's part in one rolling total. A count is a total of ones.
#[derive(Clone, Debug)]
pub struct Meter {
    /// Made of the rule's name and whose total it is, so a total outlasts any other change to its rule.
    pub id: String,
    pub rule: String,
    pub adds: Amount,
    pub most: Amount,
    pub per: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Allow,
    Approve(Vec<Demand>),
    /// By this rule.
    Deny(String),
}

/// How a rule's conditions, apart from its totals, fit a request.
pub enum Fit {
    /// The key whose condition does not hold.
    Not(&'static str),
    Unreadable(Refusal),
    Holds(Vec<Meter>),
}

impl Rules {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn cover(&self, route: usize) -> bool {
        self.0.iter().any(|rule| rule.covers(route))
    }

    /// What each approval rule asks for.
    pub fn demands(&self) -> impl Iterator<Item = &Demand> {
        self.0.iter().filter_map(|rule| rule.demand.as_ref())
    }

    /// The longest window of the rule with this name.
    pub fn window(&self, name: &str) -> Option<Duration> {
        let rule = self.0.iter().find(|rule| rule.name == name)?;
        rule.total_over.iter().chain(&rule.count_over).map(|limit| limit.per).max()
    }

    /// Refuses what is denied whatever the totals are, and what a rule cannot read. `data.rule` names it.
    pub fn apply(&self, sender: Sender<'_>, reading: &Reading) -> Result<Ruling, Refusal> {
        let (mut rules, mut unreadable) = (Vec::new(), None);
        for rule in &self.0 {
            match rule.fit(sender, reading) {
                Fit::Not(_) => {}
                Fit::Unreadable(refusal) => unreadable = unreadable.or(Some(refusal.with("rule", rule.name.as_str()))),
                Fit::Holds(meters) if meters.is_empty() && rule.demand.is_none() => return Err(denial(&rule.name)),
                Fit::Holds(meters) => rules.push((Arc::clone(rule), meters)),
            }
        }
        let owner = if rules.is_empty() { "" } else { sender.organization.unwrap_or(sender.user) };
        unreadable.map_or(Ok(Ruling { owner: owner.to_owned(), rules }), Err)
    }
}

impl Rule {
    pub fn covers(&self, route: usize) -> bool {
        self.routes.binary_search(&route).is_ok()
    }

    pub fn needs(&self, fact: Fact) -> bool {
        match fact {
            Fact::Asset => self.assets.is_some() || (self.total_over.is_some() && self.has_asset),
            Fact::Amount => self.amount_over.is_some() || self.total_over.is_some(),
            Fact::Destination => self.destination_in.is_some() || self.destination_not_in.is_some(),
        }
    }

    /// The key that leaves this sender out, if one does.
    pub fn spares(&self, sender: Sender<'_>) -> Option<&'static str> {
        // A backend joins several with commas, and a second role must not lift the rules of the first.
        let mut roles = sender.role.unwrap_or_default().split(',');
        first_failed([
            ("routes", self.covers(sender.route)),
            ("callers", self.callers.is_empty() || self.callers.contains(&sender.kind)),
            ("roles", roles.any(|role| self.audience.has_role(role.trim()))),
            ("organizations", self.audience.has_organization(sender.organization.unwrap_or_default())),
        ])
    }

    pub fn fit(&self, sender: Sender<'_>, reading: &Reading) -> Fit {
        let facts = &reading.facts;
        if let Some(key) = self.spares(sender) {
            return Fit::Not(key);
        }
        if self.assets.as_ref().zip(facts.asset.as_ref()).is_some_and(|(assets, asset)| !assets.resembles(asset)) {
            return Fit::Not("assets");
        }
        if let Err(refusal) =
            Fact::ALL.into_iter().filter(|&fact| self.needs(fact)).try_for_each(|it| reading.require(it))
        {
            return Fit::Unreadable(refusal);
        }
        let any = |list: &Option<Arc<List>>, test: fn(&List, &str) -> bool| {
            list.as_ref().is_none_or(|list| facts.destinations.iter().any(|name| test(list, name)))
        };
        let failed = first_failed([
            ("amount_over", self.amount_over.is_none() || facts.amount > self.amount_over),
            ("destination_in", any(&self.destination_in, List::resembles)),
            ("destination_not_in", any(&self.destination_not_in, |list, name| !list.holds(name))),
        ]);
        if let Some(key) = failed {
            return Fit::Not(key);
        }
        let total = self.total_over.as_ref().zip(facts.amount.as_ref()).map(|(limit, amount)| {
            let asset = facts.asset.as_deref().map(names::folded).unwrap_or_default();
            self.meter(limit, sender, &format!("amount:{asset}"), amount.clone())
        });
        let count = self.count_over.as_ref().map(|limit| self.meter(limit, sender, "count", 1.into()));
        Fit::Holds(total.into_iter().chain(count).collect())
    }

    fn meter(&self, limit: &Limit, sender: Sender<'_>, what: &str, adds: Amount) -> Meter {
        let (by, owner) = match sender.organization.filter(|_| limit.by == By::Organization) {
            Some(organization) => ("organization", organization),
            None => ("user", sender.user),
        };
        // A backend's ids may hold any character, so the length says where one ends.
        let id = format!("{}:{by}:{}:{owner}:{what}", self.name, owner.len());
        Meter { id, rule: self.name.clone(), adds, most: limit.most.clone(), per: limit.per }
    }
}

impl Ruling {
    pub fn meters(&self) -> impl Iterator<Item = &Meter> {
        self.rules.iter().flat_map(|(_, meters)| meters)
    }

    /// `is_over` says whether a total, with this request in it, exceeds its limit.
    pub fn verdict<E>(&self, mut is_over: impl FnMut(&Meter) -> Result<bool, E>) -> Result<Verdict, E> {
        let mut demands = Vec::new();
        'rules: for (rule, meters) in &self.rules {
            for meter in meters {
                if !is_over(meter)? {
                    continue 'rules;
                }
            }
            match &rule.demand {
                Some(demand) => demands.push(demand.clone()),
                None => return Ok(Verdict::Deny(rule.name.clone())),
            }
        }
        Ok(if demands.is_empty() { Verdict::Allow } else { Verdict::Approve(demands) })
    }
}

impl Meter {
    pub fn exceeds(&self, before: &Amount) -> bool {
        let mut after = before.clone();
        after += &self.adds;
        after > self.most
    }
}

pub fn denial(rule: &str) -> Refusal {
    let message = format!("The rule {rule} does not allow this request. Ask the gateway's operator about it.");
    Code::RuleDenied.because(message).with("rule", rule)
}

fn first_failed<const N: usize>(conditions: [(&'static str, bool); N]) -> Option<&'static str> {
    conditions.into_iter().find(|(_, holds)| !holds).map(|(key, _)| key)
}
