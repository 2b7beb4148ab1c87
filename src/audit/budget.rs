//! Keeps refusals, which anyone can cause, from filling the disk. Those beyond a budget are
//! counted, and written as one summary a minute.

use std::collections::{BTreeMap, HashMap};

use super::Event;
use crate::model::{MINUTE, Time, UserId};

/// Lines allowed at once, and lines regained each minute.
const ANONYMOUS: (u32, u32) = (200, 2);
const EACH_USER: (u32, u32) = (1_000, 20);

#[derive(Default)]
pub(super) struct Budget {
    accounts: HashMap<Option<UserId>, Account>,
    summarised_at: Time,
}

#[derive(Default)]
struct Account {
    spent: u32,
    omitted: BTreeMap<&'static str, u64>,
}

impl Budget {
    pub fn admits(&mut self, event: &Event) -> bool {
        let (burst, _) = allowance(&event.user);
        let account = self.accounts.entry(event.user.clone()).or_default();
        let admitted = account.spent < burst;
        account.spent += u32::from(admitted);
        admitted
    }

    pub fn omit(&mut self, event: &Event) {
        *self.accounts.entry(event.user.clone()).or_default().omitted.entry(event.result).or_default() += 1;
    }

    /// What was omitted since the last summary, if a minute has passed or the log is `closing`.
    pub fn summaries(&mut self, now: Time, closing: bool) -> Vec<Event> {
        if !closing && now.within(MINUTE, self.summarised_at) {
            return Vec::new();
        }
        self.summarised_at = now;
        let mut summaries = Vec::new();
        self.accounts.retain(|user, account| {
            if !account.omitted.is_empty() {
                let mut summary = Event { user: user.clone(), result: "summary", ..Event::new("refusals", now) };
                summary.detail("omitted", std::mem::take(&mut account.omitted));
                summaries.push(summary);
            }
            account.spent = account.spent.saturating_sub(allowance(user).1);
            account.spent > 0
        });
        summaries
    }
}

fn allowance(user: &Option<UserId>) -> (u32, u32) {
    if user.is_some() { EACH_USER } else { ANONYMOUS }
}
