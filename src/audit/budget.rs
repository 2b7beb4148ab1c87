//! Keeps refusals, which anyone can cause, from filling the disk. Those beyond a budget are
//! counted, and written as one summary a minute.

use std::collections::{BTreeMap, HashMap};

use super::Event;
use crate::model::{MINUTE, Time, UserId};

/// Lines allowed at once, and lines regained each minute.
const ANONYMOUS: (u32, u32) = (200, 2);
const UNPROVEN: (u32, u32) = (1_000, 20);
const EACH_USER: (u32, u32) = (1_000, 20);

#[derive(Default)]
pub(super) struct Budget {
    accounts: HashMap<Payer, Account>,
    summarised_at: Time,
}

/// Whose budget a line comes out of. A stranger cannot use up a user's.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Payer {
    Anonymous,
    /// Everyone who names an account without proving that it is theirs.
    Unproven,
    User(UserId),
}

#[derive(Default)]
struct Account {
    spent: u32,
    omitted: BTreeMap<&'static str, u64>,
}

impl Budget {
    pub fn admits(&mut self, event: &Event) -> bool {
        let payer = Payer::of(event);
        let (burst, _) = payer.allowance();
        let account = self.accounts.entry(payer).or_default();
        let admitted = account.spent < burst;
        account.spent += u32::from(admitted);
        admitted
    }

    pub fn omit(&mut self, event: &Event) {
        *self.accounts.entry(Payer::of(event)).or_default().omitted.entry(event.result).or_default() += 1;
    }

    /// What was omitted since the last summary, if a minute has passed or the log is `closing`.
    pub fn summaries(&mut self, now: Time, closing: bool) -> Vec<Event> {
        if !closing && now.within(MINUTE, self.summarised_at) {
            return Vec::new();
        }
        self.summarised_at = now;
        let mut summaries = Vec::new();
        self.accounts.retain(|payer, account| {
            if !account.omitted.is_empty() {
                let user = if let Payer::User(user) = payer { Some(user.clone()) } else { None };
                let mut summary = Event { user, result: "summary", ..Event::new("refusals", now) };
                summary.detail("omitted", std::mem::take(&mut account.omitted));
                summaries.push(summary);
            }
            account.spent = account.spent.saturating_sub(payer.allowance().1);
            account.spent > 0
        });
        summaries
    }
}

impl Payer {
    fn of(event: &Event) -> Self {
        match &event.user {
            None => Payer::Anonymous,
            Some(_) if event.is_unproven => Payer::Unproven,
            Some(user) => Payer::User(user.clone()),
        }
    }

    fn allowance(&self) -> (u32, u32) {
        match self {
            Payer::Anonymous => ANONYMOUS,
            Payer::Unproven => UNPROVEN,
            Payer::User(_) => EACH_USER,
        }
    }
}
