//! Who ran a command.

use serde::{Deserialize, Serialize};

use super::clip;

const LONGEST_NAME: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SystemUser {
    pub uid: u32,
    /// None for an id without an entry in /etc/passwd, as in many containers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    /// As the command's environment says. Only sudo's own log can vouch for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sudo_user: Option<String>,
}

impl SystemUser {
    pub fn of_this_process() -> Self {
        Self::new(rustix::process::geteuid().as_raw(), std::env::var("SUDO_USER").ok().as_deref())
    }

    pub fn new(uid: u32, sudo_user: Option<&str>) -> Self {
        let (accounts, id) = (std::fs::read("/etc/passwd").unwrap_or_default(), uid.to_string());
        let accounts = String::from_utf8_lossy(&accounts);
        let entry = accounts.lines().find(|entry| entry.split(':').nth(2) == Some(&id));
        Self {
            uid,
            user: entry.and_then(|entry| entry.split(':').next()).map(str::to_owned),
            sudo_user: sudo_user.filter(|name| !name.is_empty()).map(|name| clip(name, LONGEST_NAME).to_owned()),
        }
    }
}
