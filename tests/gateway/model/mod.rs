//! Random account changes and requests, with the gate held to a model that has no cache and no store.

use std::collections::BTreeMap;

use clap::Parser;
use dalp_gateway::admin;
use dalp_gateway::model::MINUTE;
use http::Method;
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use serde_json::{Value, json};

use self::reference::{HOUR, Key, Model, Payment, ROUTES, Session, Who};
use crate::support::{Answer, Client, PASSWORD, PIN, Person, Scale, Seen, Site};

mod reference;

const SETTINGS: &str = r#"
roles.minter = { token = ["read", "write"] }
api_keys = { rate_limit = 8, rate_window = "1h" }
accounts.address_attempts = 1000000
facts."POST DELETE /api/v2/tokens/*/mints" = { amount = "/amount", destination = "/to" }
lists.treasury = ["0xAb"]

[[rules]]
name = "keys-pay-treasury"
routes = ["POST DELETE /api/v2/tokens/*/mints"]
callers = ["api-key"]
destination_not_in = "treasury"
effect = "deny"

[[rules]]
name = "daily-cap"
routes = ["POST DELETE /api/v2/tokens/*/mints"]
total_over = { amount = "100", per = "24h" }
effect = "deny"

[[rules]]
name = "pace"
count_over = { count = 5, per = "2h", by = "caller" }
effect = "deny"

[[rules]]
name = "four-eyes"
routes = ["POST DELETE /api/v2/tokens/*/mints"]
roles = ["admin"]
amount_over = "50"
effect = "approve"
approvers = [{ roles = ["owner"] }]
"#;
const USERS: usize = 3;
const ORGANIZATIONS: [&str; 2] = ["acme", "bolt"];

struct World {
    site: Site,
    stranger: Client,
    model: Model,
    random: StdRng,
    organization_ids: Vec<Value>,
    backup_codes: [Vec<String>; USERS],
}

#[tokio::test(flavor = "multi_thread")]
async fn the_upstream_sees_a_request_only_when_the_model_allows_it() {
    let scale = Scale::from_environment();
    let (mut random, mut outcomes) = (scale.random(), BTreeMap::<_, u32>::new());
    for _ in 0..scale.pick(1, 20) {
        let mut world = World::new(random).await;
        for _ in 0..200 {
            world.change().await;
            for turn in 0..9 {
                *outcomes.entry(world.request(turn >= 6).await).or_default() += 1;
            }
        }
        random = world.random;
    }
    println!("outcomes: {outcomes:?}");
    assert!(outcomes.len() >= 14 && outcomes["allowed"] > 100, "the sequences reach too little: {outcomes:?}");
}

impl World {
    async fn new(random: StdRng) -> Self {
        let site = Site::start(SETTINGS).await;
        site.command(&["user", "add", "founder@x.test"]);
        for user in 0..USERS {
            site.command(&["user", "add", &email(user)]);
        }
        let create = |name| site.command(&["org", "create", name, "--owner", "founder@x.test"])["id"].take();
        let (organization_ids, stranger) = (ORGANIZATIONS.map(create).into(), site.client());
        let model = Model::new(USERS);
        let mut world = Self { site, stranger, model, random, organization_ids, backup_codes: Default::default() };
        for user in 0..USERS {
            world.set_role(user, user % 2, "admin");
            world.sign_in(user).await;
        }
        world
    }

    async fn change(&mut self) {
        let (user, organization) = (self.random.random_range(0..USERS), self.random.random_range(0..2));
        let (name, slug) = (email(user), ORGANIZATIONS[organization]);
        let (session, key) = (self.recent(self.model.sessions.len()), self.recent(self.model.keys.len()));
        let key = key.filter(|&key| !self.model.keys[key].deleted);
        let is_member = self.model.role(user, organization).is_some();
        match (self.random.random_range(0..40), session, key) {
            (0..7, ..) => self.sign_in(user).await,
            (7..13, ..) => {
                let role = *["admin", "admin", "member", "minter"].choose(&mut self.random).unwrap();
                self.set_role(user, organization, role);
            }
            (13, ..) if is_member => {
                self.run(&format!("org remove-member {slug} {name}"));
                self.model.remove_member(user, organization);
            }
            (14..19, ..) if is_member => {
                let scope = *[None, Some("token:read"), Some("contacts:read")].choose(&mut self.random).unwrap();
                let scope = scope.filter(|_| self.model.role(user, organization) != Some("minter"));
                let hours = *[1, 48, 9_000].choose(&mut self.random).unwrap();
                let flag = scope.map(|scope| format!("--permission {scope}")).unwrap_or_default();
                let made = self.run(&format!("key create --user {name} --org {slug} --expires-in {hours}h {flag}"));
                let (id, secret) = (text(&made["id"]), text(&made["key"]));
                let expires_at = self.model.now + hours * HOUR;
                self.model.keys.push(Key { id, secret, user, organization, scope, expires_at, ..Key::default() });
            }
            (19, _, Some(key)) => {
                self.run(&format!("key revoke {}", self.model.keys[key].id));
                self.model.keys[key].deleted = true;
            }
            (20..22, _, Some(key)) => {
                self.model.keys[key].disabled ^= true;
                let Key { disabled, id, .. } = &self.model.keys[key];
                self.run(&format!("key {} {id}", if *disabled { "disable" } else { "enable" }));
            }
            (22..24, _, Some(key)) => {
                let overlap = self.random.random_range(0..2) * 24 * HOUR;
                let rotated = self.run(&format!("key rotate {} --overlap {overlap}m", self.model.keys[key].id));
                let key = &mut self.model.keys[key];
                key.earlier.push(std::mem::replace(&mut key.secret, text(&rotated["key"])));
                key.overlap_ends = self.model.now + overlap;
            }
            (24, ..) => {
                self.run(&format!("user ban {name} --for 24h"));
                self.model.users[user].banned_until = self.model.now + 24 * HOUR;
                self.model.end_sessions(user);
            }
            (25..28, ..) => {
                self.run(&format!("user unban {name}"));
                self.model.users[user].banned_until = 0;
            }
            (28, ..) => self.reset_two_factor(user),
            (29, ..) => {
                self.run(&format!("wallet reset {name}"));
                self.model.users[user].wallet = None;
                self.model.end_sessions(user);
            }
            (30, Some(session), _) => {
                self.call(session, "sign-out", json!({})).await.ok();
                self.model.sessions[session].ended = true;
            }
            (31..34, Some(session), _) => {
                let body = json!({ "organizationId": self.organization_ids[organization] });
                let switched = self.call(session, "organization/set-active", body).await.status == 200;
                assert_eq!(switched, self.model.switch(session, organization));
            }
            (34..38, ..) => {
                let minutes = *[1, 1, 23, 24, 72, 144].choose(&mut self.random).unwrap() * HOUR;
                self.site.clock.advance(minutes * MINUTE);
                self.model.now += minutes;
            }
            (38, ..) => {
                let server = self.site.server();
                self.site.sweep();
                server.gateway().identities.tidy(&server.config(), dalp_gateway::identity::Saving::All).unwrap();
            }
            (39, ..) => {
                self.site.resume();
                // One node counts a key's requests in memory.
                self.model.keys.iter_mut().for_each(|key| key.window = None);
            }
            _ => {}
        }
    }

    /// Sends one request, and returns its outcome. Few would come as far as the rules, unless `aims_at_rules`.
    async fn request(&mut self, aims_at_rules: bool) -> &'static str {
        let (session, key) = (self.recent(self.model.sessions.len()), self.recent(self.model.keys.len()));
        let (who, mut client) = match (self.random.random_range(0..20), session, key) {
            (0..12, Some(index), _) => {
                (Who::Session(index), self.stranger.with("cookie", &self.model.sessions[index].cookie))
            }
            (12..19, _, Some(index)) => {
                let Key { secret, earlier, .. } = &self.model.keys[index];
                let rotations = self.random.random_range(0..=earlier.len().min(2));
                let secret = earlier.get(earlier.len() - rotations).unwrap_or(secret);
                (Who::Key { index, rotations }, self.stranger.with("x-api-key", secret))
            }
            _ => (Who::Nobody, self.stranger.clone()),
        };
        let (route, write) = (ROUTES.choose(&mut self.random).unwrap(), self.random.random_bool(0.6));
        let pin = *[None, Some(PIN), Some("000000"), Some("000000"), Some("000000")].choose(&mut self.random).unwrap();
        let (route, write, pin) = if aims_at_rules { (&ROUTES[0], true, Some(PIN)) } else { (route, write, pin) };
        let payment = Payment {
            amount: *[None, Some(1), Some(9), Some(40), Some(50), Some(51)].choose(&mut self.random).unwrap(),
            to_treasury: self.random.random_bool(0.7),
            status: *[200, 200, 409, 500].choose(&mut self.random).unwrap(),
        };
        client = client.with("x-backend", &format!("status {}", payment.status));
        let cross_site = self.random.random_bool(0.05);
        client = pin.map_or(client.clone(), |pin| client.verifying("PINCODE", pin));
        client = client.with("sec-fetch-site", if cross_site { "cross-site" } else { "same-origin" });

        let situation = format!("{who:?} {} write={write} {pin:?} cross_site={cross_site} {payment:?}", route.path);
        let expected = self.model.decide(who, route, write, cross_site, pin.map(|pin| pin == PIN), payment);
        let amount = payment.amount.map_or("1e3".to_owned(), |amount| amount.to_string());
        let body = json!({ "amount": amount, "to": if payment.to_treasury { "0xaB" } else { "0xCd" } });
        let request = client.request(if write { Method::POST } else { Method::GET }, route.path);
        let answer = Answer::of(if write { request.json(&body) } else { request }).await;
        let seen = [self.site.app.take(), self.site.signer.take()].concat();
        let identity = |seen: &Seen| {
            ["x-gateway-email", "x-gateway-organization-id", "x-gateway-role"].map(|name| seen.header(name).to_owned())
        };
        let actual = (answer.json["code"].as_str(), seen.iter().map(identity).collect::<Vec<_>>());
        let wanted = match expected {
            Err(code) => (Some(code), vec![]),
            Ok(None) => (None, vec![Default::default()]),
            Ok(Some((user, organization, role))) => {
                (None, vec![[email(user), text(&self.organization_ids[organization]), role.to_owned()]])
            }
        };
        assert_eq!(actual, wanted, "{situation}\n{:#?}", self.model);
        expected.err().unwrap_or("allowed")
    }

    /// Signs in, and usually goes on to enrol and to set a PIN if either is missing.
    async fn sign_in(&mut self, user: usize) {
        if self.model.users[user].enrolled && self.backup_codes[user].is_empty() {
            self.reset_two_factor(user);
        }
        let client = self.site.client();
        let answer = client.call("sign-in/email", json!({ "email": email(user), "password": PASSWORD })).await;
        if self.model.is_banned(user) {
            return drop(answer.refused(403, "BANNED_USER"));
        }
        if self.model.users[user].enrolled {
            client.call("two-factor/verify-backup-code", json!({ "code": self.backup_codes[user].pop() })).await.ok();
        } else if self.random.random_bool(0.8) {
            let (id, email, totp_uri) = Default::default();
            let mut person = Person { client: client.clone(), id, email, totp_uri, backup_codes: vec![] };
            self.site.enrol(&mut person).await;
            (self.model.users[user].enrolled, self.backup_codes[user]) = (true, person.backup_codes);
            self.model.end_sessions(user);
        }
        let account = &mut self.model.users[user];
        if account.enrolled && account.wallet.is_none() && self.random.random_bool(0.8) {
            client.call("wallet/pincode/enable", json!({ "pincode": PIN })).await.ok();
            account.wallet = Some(Default::default());
        }
        let (cookie, organization, now) = (client.session_cookie(), account.usual_organization(), self.model.now);
        self.model.sessions.push(Session {
            cookie,
            user,
            organization,
            created_at: now,
            renewed_at: now,
            ended: false,
        });
    }

    fn set_role(&mut self, user: usize, organization: usize, role: &'static str) {
        let (slug, name) = (ORGANIZATIONS[organization], email(user));
        match self.model.role(user, organization) {
            Some(_) => self.run(&format!("org set-role {slug} {name} {role}")),
            None => self.run(&format!("org add-member {slug} {name} --role {role}")),
        };
        self.model.set_role(user, organization, role);
        // Memberships are ordered by the millisecond in which they began.
        self.site.clock.advance(std::time::Duration::from_millis(1));
    }

    fn reset_two_factor(&mut self, user: usize) {
        self.run(&format!("user reset-2fa {}", email(user)));
        self.model.users[user].enrolled = false;
        self.model.end_sessions(user);
    }

    /// Leaves the cookie as it is, like a thief who ignores being signed out.
    async fn call(&self, session: usize, path: &str, body: Value) -> Answer {
        let client = self.stranger.with("cookie", &self.model.sessions[session].cookie);
        Answer::of(client.request(Method::POST, &format!("/api/auth/{path}")).json(&body)).await
    }

    /// Runs an operator's command without the cost of a process.
    fn run(&self, line: &str) -> Value {
        #[derive(Parser)]
        struct Line {
            #[command(subcommand)]
            command: admin::Command,
        }
        let Line { command } = Line::try_parse_from(std::iter::once("").chain(line.split_whitespace())).unwrap();
        let server = self.site.server();
        admin::execute(server.gateway(), &server.config(), command, &mut |_| Ok(())).expect(line).json
    }

    /// One of the latest few, as most older ones are dead, but now and then any.
    fn recent(&mut self, count: usize) -> Option<usize> {
        let first = if self.random.random_bool(0.9) { count.saturating_sub(4) } else { 0 };
        (count > 0).then(|| self.random.random_range(first..count))
    }
}

fn email(user: usize) -> String {
    format!("user{user}@x.test")
}

fn text(value: &Value) -> String {
    value.as_str().unwrap().to_owned()
}
