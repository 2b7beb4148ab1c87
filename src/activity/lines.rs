//! From lines of the audit trail to items: which lines count, and what of them is shown.

use anyhow::Result;
use http::Method;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::changes;
use super::item::{Ending, Item, Kind, Place};
use super::names::Names;
use super::writing::{Answer, Answers};
use crate::audit::{Entry, OK};
use crate::config::Config;
use crate::model::{Code, Time};
use crate::store::Store;

/// The trail's name of each detail that is shown, and the API's. Any other stays in the trail.
const DETAILS: [(&str, &str); 11] = [
    ("http_method", "httpMethod"),
    ("path", "path"),
    ("body_sha256", "bodySha256"),
    ("role", "role"),
    ("rule", "rule"),
    ("rules", "rules"),
    ("approval", "approval"),
    ("quorum", "quorum"),
    ("reason", "reason"),
    ("provider", "provider"),
    ("changes_omitted", "changesOmitted"),
];
const SIGN_IN_METHODS: [&str; 6] = ["password", "totp", "backup-code", "passkey", "sso", "device"];

#[derive(Default)]
pub(super) struct Batch {
    pub items: Vec<Item>,
    /// To requests of earlier batches.
    pub answers: Answers,
}

#[derive(Deserialize)]
struct Line {
    time: Time,
    event: String,
    result: String,
    request_id: Option<String>,
    user: Option<String>,
    email: Option<String>,
    organization: Option<String>,
    client: Option<String>,
    method: Option<String>,
    operator: Option<Value>,
    verification: Option<String>,
    route: Option<String>,
    #[serde(default)]
    details: Map<String, Value>,
}

/// Leaves out what is from before `since`. Blocks.
pub(super) fn read(store: &Store, config: &Config, entries: &[Entry], since: Time) -> Result<Batch> {
    let (mut names, mut batch, mut lines) = (Names::new(store.view()), Batch::default(), Vec::new());
    for entry in entries {
        let line: Line = match serde_json::from_str(&entry.text) {
            Ok(line) => line,
            // It would fail again each time, and keep out all that follows it.
            Err(error) => {
                tracing::warn!("the activity leaves out audit record {}, which cannot be read: {error}", entry.seq);
                continue;
            }
        };
        line.changes().iter().for_each(|change| names.learn(change));
        let mark = entry.mac.get(..16).and_then(|start| u64::from_str_radix(start, 16).ok()).unwrap_or(entry.seq);
        lines.extend((line.time >= since).then_some((line, mark)));
    }
    for (line, mark) in lines {
        if let ("signing_response" | "wallet_verification", Some(id)) = (line.event.as_str(), &line.request_id) {
            let answer = Answer { time: line.time, user: line.user.clone(), status: None, code: None };
            let answer = batch.answers.entry(id.clone()).or_insert(answer);
            (answer.status, answer.code) = (answer.status.or(line.status()), answer.code.take().or(line.code()));
            continue;
        }
        for (item, number) in line.items(config, &mut names)?.into_iter().zip(0..) {
            batch.items.push(Item { id: Place { time: line.time, mark: mark.wrapping_add(number) }, ..item });
        }
    }
    for item in &mut batch.items {
        let id = item.request_id.as_ref().filter(|id| batch.answers.get(*id).is_some_and(|it| it.is_for(item)));
        if let Some(answer) = id.and_then(|id| batch.answers.remove(id)) {
            answer.apply(item);
        }
    }
    Ok(batch)
}

impl Line {
    fn items(&self, config: &Config, names: &mut Names<'_>) -> Result<Vec<Item>> {
        let own = self.organization.as_deref();
        let mut items = Vec::new();
        match self.event.as_str() {
            "signing_request" => items.push(self.item(Kind::Signing, own, names)?),
            "refusal" | "would_refuse" if self.is_signing_write(config) => {
                items.push(self.item(Kind::Signing, own, names)?)
            }
            "backend_call" => items.extend(self.backend_call(names)?),
            event if event.starts_with("approval.") => items.push(self.item(Kind::Approval, own, names)?),
            _ if self.method.as_deref().is_some_and(|method| SIGN_IN_METHODS.contains(&method)) => {
                // Not the line's organization, which may be that of another session in the same browser.
                let seen_by = self.user.as_ref().map(|user| names.organizations(user, self.time)).transpose()?;
                items.push(Item { seen_by: seen_by.unwrap_or_default(), ..self.item(Kind::SignIn, None, names)? });
            }
            _ => {}
        }
        let is_sign_in = items.iter().any(|item| item.kind == Kind::SignIn);
        for (organization, changes) in changes::place(self.changes(), names)? {
            // A backup code that a sign-in has spent is no news.
            if organization.is_some() || !is_sign_in {
                let item = self.item(Kind::Change, organization.as_deref(), names)?;
                items.push(self.confined(Item { changes, ..item }));
            }
        }
        Ok(items)
    }

    /// Without what the line says of the call as a whole, if that was made in another organization.
    fn confined(&self, mut item: Item) -> Item {
        if item.organization.as_ref().is_some_and(|own| Some(&own.id) != self.organization.as_ref()) {
            item.details.retain(|name, _| name == "operator");
        }
        item
    }

    fn backend_call(&self, names: &mut Names<'_>) -> Result<Option<Item>> {
        let call = self.text("call").unwrap_or_default();
        let signs_in = call.starts_with("sign-in/")
            || call == "passkey/verify-authentication"
            || (call.starts_with("two-factor/verify-") && self.user.is_none());
        if signs_in {
            let item = self.item(Kind::SignIn, None, names)?;
            return Ok(Some(Item { event: call.to_owned(), is_unplaced: true, ..item }));
        }
        let asked = self.details.get("asked").and_then(Value::as_object);
        let (named, active) = (asked.and_then(|it| it.get("organizationId")?.as_str()), self.organization.as_deref());
        // The backend takes the organization that is named for a member's change, and has agreed to it.
        // What a key's metadata names, it may not have checked.
        let is_doubtful = call.starts_with("api-key/") && named.is_some() && named != active;
        let asked = asked.filter(|_| !is_doubtful);
        let change = changes::asked(call, asked.unwrap_or(&Map::new()), self.email.as_deref());
        let Some(change) = change.filter(|_| self.result == OK) else { return Ok(None) };
        let organization = asked.and(named.or(active.filter(|_| call != "organization/accept-invitation")));
        let item =
            Item { event: call.to_owned(), changes: vec![change], ..self.item(Kind::Change, organization, names)? };
        if organization.is_some() {
            return Ok(Some(item));
        }
        // It may be any of the caller's organizations, so all of them are told that something was changed.
        Ok(Some(Item { seen_by: Vec::from_iter(self.organization.clone()), is_unplaced: true, ..item }))
    }

    fn item(&self, kind: Kind, organization: Option<&str>, names: &mut Names<'_>) -> Result<Item> {
        let shown =
            DETAILS.iter().filter_map(|&(ours, theirs)| Some((theirs.to_owned(), self.details.get(ours)?.clone())));
        let mut details: Map<_, _> = shown.filter(|(_, value)| !value.is_null()).collect();
        let operator = self.operator.as_ref().map(|who| {
            let name = who["sudo_user"].as_str().or(who["user"].as_str());
            name.map_or_else(|| format!("uid {}", who["uid"]), str::to_owned)
        });
        let requester = self.text("requester").map(|id| names.of("user", id)).transpose()?.flatten();
        let route = self.route.clone().filter(|_| kind == Kind::Signing);
        let texts = [
            ("operator", operator),
            ("requester", requester),
            ("route", route),
            ("verification", self.verification.clone()),
        ];
        details.extend(texts.into_iter().filter_map(|(name, text)| Some((name.to_owned(), Value::from(text?)))));
        Ok(Item {
            time: self.time,
            kind,
            event: self.event.clone(),
            outcome: self.outcome(),
            code: self.code(),
            status: self.status(),
            request_id: self.request_id.clone(),
            organization: names.named("organization", organization)?,
            user: self.user.clone(),
            email: self.email.clone(),
            key: names.named("key", self.text("key").filter(|_| self.method.as_deref() == Some("api-key")))?,
            method: self.method.clone(),
            client: self.client.clone(),
            facts: self.details.get("facts").cloned(),
            details,
            ..Item::default()
        })
    }

    fn outcome(&self) -> Ending {
        let is = |codes: [Code; 2]| codes.iter().any(|code| code.name() == self.result);
        let is_step = is([Code::WalletVerificationRequired, Code::ApprovalRequired])
            || self.event == "would_refuse"
            || (self.result == OK
                && (self.event == "signing_request" || self.text("second_factor") == Some("pending")));
        match self.status() {
            _ if is_step => Ending::Unfinished,
            Some(status) => Ending::of_status(status),
            None if self.result == OK => Ending::Ok,
            None if is([Code::Unavailable, Code::BadGateway]) => Ending::Failed,
            None => Ending::Refused,
        }
    }

    fn is_signing_write(&self, config: &Config) -> bool {
        let method = self.text("http_method").and_then(|method| method.parse::<Method>().ok());
        let mut named = config.routes.all().iter().filter(|route| Some(&route.name) == self.route.as_ref());
        // The route may be gone by now.
        self.details.contains_key("facts") || method.is_some_and(|method| named.any(|it| it.signs(&method)))
    }

    fn changes(&self) -> &[Value] {
        self.details.get("changes").and_then(Value::as_array).map_or(&[], Vec::as_slice)
    }

    fn code(&self) -> Option<String> {
        (self.result != OK).then(|| self.result.clone())
    }

    fn status(&self) -> Option<u16> {
        self.details.get("status")?.as_u64()?.try_into().ok()
    }

    fn text(&self, detail: &str) -> Option<&str> {
        self.details.get(detail)?.as_str()
    }
}
