//! The rules of the gate, in as few words as they allow. Time is in minutes and moves by whole
//! hours, so the seconds that a run takes change no verdict.

use crate::support::MINT;

pub const HOUR: u32 = 60;
const DAY: u32 = 24 * HOUR;

pub struct Route {
    pub path: &'static str,
    namespace: Option<&'static str>,
    signing: bool,
    public: bool,
}

pub const ROUTES: [Route; 6] = [
    Route { path: MINT, namespace: Some("token"), signing: true, public: false },
    Route { path: "/API/v2//tokens/7", namespace: Some("token"), signing: true, public: false },
    Route { path: "/api/v2/tokens", namespace: Some("token"), signing: true, public: false },
    Route { path: "/api/v2/contacts", namespace: Some("contacts"), signing: false, public: false },
    Route { path: "/dashboard", namespace: None, signing: false, public: false },
    Route { path: "/assets/app.js", namespace: None, signing: false, public: true },
];

#[derive(Debug, Default)]
pub struct Model {
    pub now: u32,
    pub users: Vec<User>,
    pub sessions: Vec<Session>,
    pub keys: Vec<Key>,
    /// The signing writes that count toward totals.
    signed: Vec<Signed>,
}

/// What a write's body says, and what the upstream will answer.
#[derive(Clone, Copy, Debug)]
pub struct Payment {
    /// None for one that cannot be read.
    pub amount: Option<u32>,
    pub to_treasury: bool,
    pub status: u16,
}

#[derive(Debug)]
struct Signed {
    at: u32,
    user: usize,
    organization: usize,
    amount: u32,
}

#[derive(Clone, Debug, Default)]
pub struct User {
    pub banned_until: u32,
    pub enrolled: bool,
    pub wallet: Option<Wallet>,
    /// Organizations and roles, in the order of joining.
    memberships: Vec<(usize, &'static str)>,
    last_organization: Option<usize>,
}

#[derive(Clone, Debug, Default)]
pub struct Wallet {
    failures: u32,
    locked_until: u32,
}

#[derive(Debug)]
pub struct Session {
    pub cookie: String,
    pub user: usize,
    pub organization: Option<usize>,
    pub created_at: u32,
    pub renewed_at: u32,
    pub ended: bool,
}

#[derive(Debug, Default)]
pub struct Key {
    pub id: String,
    pub secret: String,
    /// Its secrets from before each rotation. The last works until `overlap_ends`.
    pub earlier: Vec<String>,
    pub overlap_ends: u32,
    pub user: usize,
    pub organization: usize,
    pub scope: Option<&'static str>,
    pub expires_at: u32,
    pub disabled: bool,
    pub deleted: bool,
    /// When it opened, and its count.
    pub window: Option<(u32, u32)>,
}

#[derive(Clone, Copy, Debug)]
pub enum Who {
    Nobody,
    Session(usize),
    /// With the secret from so many rotations ago.
    Key {
        index: usize,
        rotations: usize,
    },
}

/// The user, organization and role that the upstream is told of.
type Identity = (usize, usize, &'static str);
type Verdict<T> = Result<T, &'static str>;

impl Model {
    pub fn new(users: usize) -> Self {
        Self { users: vec![User::default(); users], ..Self::default() }
    }

    /// `pin` is whether the PIN is right, if one is sent.
    pub fn decide(
        &mut self,
        who: Who,
        route: &Route,
        write: bool,
        cross_site: bool,
        pin: Option<bool>,
        payment: Payment,
    ) -> Verdict<Option<Identity>> {
        match who {
            _ if route.public => Ok(None),
            Who::Nobody => Err("UNAUTHORIZED"),
            Who::Key { index, rotations } => {
                let identity = self.decide_key(index, rotations, route, write)?;
                if route.signing && write {
                    require(route.path != MINT || payment.to_treasury, "RULE_DENIED")?;
                    self.sign(identity, route, payment, |_| Ok(()))?;
                }
                Ok(Some(identity))
            }
            Who::Session(index) => {
                let Session { user, organization, .. } = self.sessions[index];
                require(self.is_live(index), "UNAUTHORIZED")?;
                require(!(write && cross_site), "INVALID_ORIGIN")?;
                require(self.users[user].enrolled, "TWO_FACTOR_SETUP_REQUIRED")?;
                let identity = self.authorize(user, organization.ok_or("NO_ACTIVE_ORGANIZATION")?, route, write)?;
                self.sessions[index].renewed_at = self.renewal(index);
                if route.signing && write {
                    let verify =
                        |model: &mut Self| model.verify_wallet(user, pin.ok_or("WALLET_VERIFICATION_REQUIRED")?);
                    self.sign(identity, route, payment, verify)?;
                }
                Ok(Some(identity))
            }
        }
    }

    /// Whether the session may make this organization its active one.
    pub fn switch(&mut self, index: usize, organization: usize) -> bool {
        if !self.is_live(index) {
            return false;
        }
        self.sessions[index].renewed_at = self.renewal(index);
        let user = self.sessions[index].user;
        let allowed = self.users[user].enrolled && self.role(user, organization).is_some();
        if allowed {
            self.sessions[index].organization = Some(organization);
            self.users[user].last_organization = Some(organization);
        }
        allowed
    }

    pub fn role(&self, user: usize, organization: usize) -> Option<&'static str> {
        self.users[user].memberships.iter().find(|(joined, _)| *joined == organization).map(|(_, role)| *role)
    }

    pub fn set_role(&mut self, user: usize, organization: usize, role: &'static str) {
        let memberships = &mut self.users[user].memberships;
        match memberships.iter_mut().find(|(joined, _)| *joined == organization) {
            Some(membership) => membership.1 = role,
            None => memberships.push((organization, role)),
        }
    }

    pub fn remove_member(&mut self, user: usize, organization: usize) {
        self.users[user].memberships.retain(|(joined, _)| *joined != organization);
        for key in &mut self.keys {
            key.deleted |= (key.user, key.organization) == (user, organization);
        }
        for session in self.sessions.iter_mut().filter(|session| session.user == user) {
            session.organization.take_if(|active| *active == organization);
        }
    }

    pub fn end_sessions(&mut self, user: usize) {
        self.sessions.iter_mut().for_each(|session| session.ended |= session.user == user);
    }

    pub fn is_banned(&self, user: usize) -> bool {
        self.now < self.users[user].banned_until
    }

    fn is_live(&self, index: usize) -> bool {
        let session = &self.sessions[index];
        !session.ended && self.now < (session.renewed_at + 7 * DAY).min(session.created_at + 30 * DAY)
    }

    fn renewal(&self, index: usize) -> u32 {
        let last = self.sessions[index].renewed_at;
        if self.now >= last + DAY { self.now } else { last }
    }

    fn decide_key(&mut self, index: usize, rotations: usize, route: &Route, write: bool) -> Verdict<Identity> {
        let (now, banned) = (self.now, self.is_banned(self.keys[index].user));
        let key = &mut self.keys[index];
        let is_current = rotations == 0 || (rotations == 1 && now < key.overlap_ends);
        require(is_current && !key.deleted && !banned, "INVALID_API_KEY")?;
        require(!key.disabled, "KEY_DISABLED")?;
        require(now < key.expires_at, "KEY_EXPIRED")?;
        let (opened_at, count) = key.window.filter(|(opened_at, _)| now < opened_at + HOUR).unwrap_or((now, 0));
        require(count < 8, "RATE_LIMITED")?;
        key.window = Some((opened_at, count + 1));
        let wanted = format!("{}:{}", route.namespace.ok_or("FORBIDDEN")?, if write { "write" } else { "read" });
        require(key.scope.is_none_or(|scope| scope == wanted), "FORBIDDEN")?;
        let (user, organization) = (key.user, key.organization);
        self.authorize(user, organization, route, write)
    }

    fn authorize(&self, user: usize, organization: usize, route: &Route, write: bool) -> Verdict<Identity> {
        match self.role(user, organization).ok_or("NO_ACTIVE_ORGANIZATION")? {
            "member" if write => Err("FORBIDDEN"),
            "minter" if route.namespace != Some("token") => Err("FORBIDDEN"),
            role => Ok((user, organization, role)),
        }
    }

    /// Check 7, around the wallet's: a denied request costs no guess, and only a verified one is held.
    fn sign(
        &mut self,
        (user, organization, role): Identity,
        route: &Route,
        payment: Payment,
        verify: impl FnOnce(&mut Self) -> Verdict<()>,
    ) -> Verdict<()> {
        let amount = if route.path == MINT { payment.amount.ok_or("FACT_UNREADABLE")? } else { 0 };
        let within = |window: u32| self.signed.iter().filter(|it| self.now < it.at + window).collect::<Vec<_>>();
        let total: u32 = within(DAY).iter().filter(|it| it.organization == organization).map(|it| it.amount).sum();
        require(total + amount <= 100, "RULE_DENIED")?;
        require(within(2 * HOUR).iter().filter(|it| it.user == user).count() < 5, "RULE_DENIED")?;
        verify(self)?;
        require(amount <= 50 || role != "admin", "APPROVAL_REQUIRED")?;
        if !(400..500).contains(&payment.status) {
            self.signed.push(Signed { at: self.now, user, organization, amount });
        }
        Ok(())
    }

    fn verify_wallet(&mut self, user: usize, right: bool) -> Verdict<()> {
        let wallet = self.users[user].wallet.as_mut().ok_or("WALLET_FACTOR_NOT_SET")?;
        require(self.now >= wallet.locked_until && wallet.failures < 30, "WALLET_LOCKED")?;
        wallet.failures = if right { 0 } else { wallet.failures + 1 };
        if !right && wallet.failures % 5 == 0 {
            wallet.locked_until = self.now + (15 << (wallet.failures / 5 - 1));
        }
        require(right, "WALLET_VERIFICATION_FAILED")
    }
}

impl User {
    pub fn usual_organization(&self) -> Option<usize> {
        let mut joined = self.memberships.iter().map(|(organization, _)| *organization);
        joined.clone().find(|organization| Some(*organization) == self.last_organization).or(joined.next())
    }
}

fn require(condition: bool, code: &'static str) -> Verdict<()> {
    if condition { Ok(()) } else { Err(code) }
}
