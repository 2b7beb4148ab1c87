//! What the backend says of an organization's members. The gateway has no credential of its own
//! there, so it asks with that of a member who is calling.

use anyhow::{Context, Result, ensure};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::callers::BackendCallers;
use super::lookup::{refusal, text};
use crate::config::Config;
use crate::identity::caller::Caller;
use crate::model::{Membership, Outcome, Time, UserId};

/// Version 1.3 fails on a larger one.
const PAGE: usize = 100;
const MOST_PAGES: usize = 10;

pub struct Colleague {
    pub user: UserId,
    pub email: String,
    pub membership: Membership,
    pub joined: Option<Time>,
}

impl BackendCallers {
    /// That of `user` in the caller's organization.
    pub async fn membership(&self, config: &Config, caller: &Caller, user: &UserId) -> Outcome<Option<Membership>> {
        let filter = format!("filterField=userId&filterValue={}", utf8_percent_encode(user.as_str(), NON_ALPHANUMERIC));
        let listed = self.list_members(config, caller, &filter).await?;
        Ok(listed.into_iter().find(|colleague| colleague.user == *user).map(|colleague| colleague.membership))
    }

    /// The first thousand members of the caller's organization.
    pub async fn colleagues(&self, config: &Config, caller: &Caller) -> Outcome<Vec<Colleague>> {
        let mut all = Vec::new();
        for page in 0..MOST_PAGES {
            all.extend(self.list_members(config, caller, &format!("offset={}", page * PAGE)).await?);
            if all.len() < (page + 1) * PAGE {
                break;
            }
        }
        Ok(all)
    }

    async fn list_members(&self, config: &Config, caller: &Caller, query: &str) -> Outcome<Vec<Colleague>> {
        let vouched = caller.vouched.as_ref().context("the caller is not the backend's")?;
        let organization = caller.introduction.organization().context("the caller has no organization")?;
        let named = utf8_percent_encode(organization, NON_ALPHANUMERIC).to_string();
        let call = format!("organization/list-members?organizationId={named}&limit={PAGE}&{query}");
        let answer = self.client(config).await?.get(config, &call, Some(&vouched.presented)).await?;
        if let Some(refusal) = refusal(&answer, caller.key().is_some()) {
            return Err(refusal.into());
        }
        let read = |member: &Value| -> Result<Colleague> {
            ensure!(text(member, "organizationId")? == organization, "it lists a member of another organization");
            let membership = Membership { id: text(member, "id")?, role: text(member, "role")? };
            let (user, email) = (text(member, "userId")?.into(), text(&member["user"], "email")?);
            Ok(Colleague {
                user,
                email,
                membership,
                joined: member["createdAt"].as_str().and_then(|at| at.parse().ok()),
            })
        };
        let members = answer.success()?["members"].as_array().context("`members` is missing from the answer");
        Ok(members.and_then(|all| all.iter().map(read).collect::<Result<Vec<_>>>()).context(answer.call.clone())?)
    }
}
