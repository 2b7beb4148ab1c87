//! The mail about held requests and approval keys. None is sent without `[mail]`.

use anyhow::Result;

use super::held;
use crate::config::Config;
use crate::model::text::safe_line;
use crate::model::{Email, HeldRequest, Person, Time, User};
use crate::policy::quorum::Quorum;
use crate::services::Services;
use crate::store::records::MEMBERS_OF_ORGANIZATION;

const MOST_RECIPIENTS: usize = 100;

/// The addresses of the gateway's own members who may decide on it. Blocks.
pub fn stored_approvers(services: &Services, held: &HeldRequest) -> Result<Vec<String>> {
    let (mut tx, quorum) = (services.store.view(), Quorum::of(&held.demands));
    let mut members = tx.list(MEMBERS_OF_ORGANIZATION, &held.statement.organization)?;
    members.retain(|member| member.user_id != held.requester.id && quorum.admits(&member.role));
    members.truncate(MOST_RECIPIENTS);
    tx.preload::<User>(members.iter().map(|member| &member.user_id))?;
    let mut addresses = Vec::new();
    for member in &members {
        let user = tx.get::<User>(&member.user_id)?.filter(|user| user.check_active(held.created_at).is_ok());
        addresses.extend(user.map(|user| user.email.to_string()));
    }
    Ok(addresses)
}

pub fn announce(services: &Services, config: &Config, held: &HeldRequest, addresses: &[String]) {
    let by_key = if held.statement.key.is_empty() { "" } else { "An API key of " };
    let subject = format!("A request of {} needs your approval", safe_line(&held.requester.email));
    // The link comes before all that a requester can write.
    let body = format!(
        "A signing request waits for your decision until {}:\n\n{}\n\n{by_key}{} asks for:\n\n{}\nNothing is signed until it is approved. Check the request on that page, not in this mail.\n",
        held.expires_at,
        held::page(config, held.id()),
        safe_line(&held.requester.email),
        describe(held),
    );
    addresses.iter().take(MOST_RECIPIENTS).for_each(|to| send(services, config, to, &subject, &body));
}

pub fn approved(services: &Services, config: &Config, held: &HeldRequest, ready_at: Time) {
    let (page, what, end) = (held::page(config, held.id()), describe(held), held.expires_at);
    let body = format!(
        "Your request is approved:\n\n{page}\n\n{what}\nSend it again, unchanged, between {ready_at} and {end}.\n"
    );
    send(services, config, &held.requester.email, "Your request is approved", &body);
}

pub fn rejected(services: &Services, config: &Config, held: &HeldRequest, by: &str) {
    let (page, what) = (held::page(config, held.id()), describe(held));
    let body = format!("{} has rejected your request:\n\n{page}\n\n{what}", safe_line(by));
    send(services, config, &held.requester.email, "Your request was rejected", &body);
}

pub fn key_notice(services: &Services, config: &Config, holder: &Person, change: &str) {
    let body = format!(
        "{change} on your account at {}, at {}.\n\nIf you did not expect this, tell your administrator at once.\n",
        config.approvals.origin,
        services.clock.now()
    );
    send(services, config, &holder.email, change, &body);
}

fn describe(held: &HeldRequest) -> String {
    let request = format!("{} {}", held.statement.method, held.path);
    let lines = [held.summary.as_str(), request.as_str()].into_iter().filter(|line| !line.is_empty());
    lines.map(|line| format!("    {}\n", safe_line(line))).collect()
}

fn send(services: &Services, config: &Config, to: &str, subject: &str, body: &str) {
    if let (Some(mail), Ok(to)) = (&config.mail, Email::parse(to)) {
        services.outbox.post(mail, &to, format!("{}: {subject}", config.pages.product_name), body.to_owned());
    }
}
