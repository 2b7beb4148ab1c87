//! Giving out user names. None is ever given to a second user, who would inherit the first one's
//! account in each application. Applications ignore letter case, so it makes no other name.

use anyhow::Context;

use crate::model::{Outcome, Refusal, UserId, Username};
use crate::policy::username;
use crate::store::Tx;
use crate::store::records::USERNAME_OF_USER;

/// The user's name, which is made from their address the first time.
pub fn of(tx: &mut Tx<'_>, user: &UserId, email: &str) -> anyhow::Result<String> {
    if let Some(given) = tx.find(USERNAME_OF_USER, user)? {
        return Ok(given.name);
    }
    let mut candidates = username::candidates(email, user.as_str());
    loop {
        let name = candidates.next().context("every user name is taken")?;
        if !tx.has::<Username>(name.to_ascii_lowercase())? {
            tx.put(&Username { name: name.clone(), user_id: user.clone(), is_current: true })?;
            return Ok(name);
        }
    }
}

/// Returns the name that they had, which stays theirs to take again.
pub fn set(tx: &mut Tx<'_>, user: &UserId, typed: &str) -> Outcome<Option<String>> {
    let name = username::parse(typed)?;
    if tx.get::<Username>(name.to_ascii_lowercase())?.is_some_and(|given| given.user_id != *user) {
        return Err(Refusal::invalid("username", "is or was another user's, and is never given out again").into());
    }
    let earlier = tx.find(USERNAME_OF_USER, user)?;
    if let Some(earlier) = &earlier {
        tx.put(&Username { is_current: false, ..earlier.clone() })?;
    }
    tx.put(&Username { name: name.to_owned(), user_id: user.clone(), is_current: true })?;
    Ok(earlier.map(|earlier| earlier.name))
}
