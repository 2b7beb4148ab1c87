//! What several approval rules ask together, and whether some approvers meet it.

use std::time::Duration;

use crate::model::{ApproveWith, Approvers, Demand, Time, Vote};

pub struct Quorum<'a> {
    /// Each must be met, by different people.
    pub groups: Vec<&'a Approvers>,
    pub delay: Duration,
    pub expires: Duration,
    pub needs_key: bool,
}

impl<'a> Quorum<'a> {
    pub fn of(demands: &'a [Demand]) -> Self {
        let delay = demands.iter().map(|demand| demand.delay).max().unwrap_or_default();
        // One rule's short life must not make another's delay impossible to wait out.
        let lives = demands.iter().map(|demand| demand.expires).filter(|&life| life > delay);
        Self {
            groups: demands.iter().flat_map(|demand| &demand.approvers).collect(),
            delay,
            expires: lives.min().unwrap_or(delay),
            needs_key: demands.iter().any(|demand| demand.approve_with == ApproveWith::SecurityKey),
        }
    }

    pub fn admits(&self, role: &str) -> bool {
        self.groups.iter().any(|group| fits(group, role))
    }

    /// How many of each group's places people with these roles fill at best, one place each.
    pub fn filled(&self, roles: &[&str]) -> Vec<usize> {
        let mut seated = vec![Vec::new(); self.groups.len()];
        for role in roles {
            self.seat(role, &mut seated, &mut vec![false; self.groups.len()]);
        }
        seated.iter().map(Vec::len).collect()
    }

    pub fn is_met(&self, roles: &[&str]) -> bool {
        let is_full = |(filled, group): (usize, &&Approvers)| filled >= group.count as usize;
        !self.groups.is_empty() && self.filled(roles).into_iter().zip(&self.groups).all(is_full)
    }

    /// The vote that completed the quorum, plus the delay.
    pub fn ready_at(&self, votes: &[Vote]) -> Option<Time> {
        let roles: Vec<_> = votes.iter().map(|vote| vote.role.as_str()).collect();
        let enough = (1..=votes.len()).find(|&first| self.is_met(&roles[..first]))?;
        Some(votes[..enough].iter().map(|vote| vote.at).max()? + self.delay)
    }

    /// Finds one more person a place, moving others to groups that they fit too if need be.
    fn seat<'r>(&self, role: &'r str, seated: &mut [Vec<&'r str>], tried: &mut [bool]) -> bool {
        for (at, group) in self.groups.iter().enumerate() {
            if !fits(group, role) || std::mem::replace(&mut tried[at], true) {
                continue;
            }
            if seated[at].len() < group.count as usize {
                seated[at].push(role);
                return true;
            }
            for place in 0..seated[at].len() {
                let other = seated[at][place];
                if self.seat(other, seated, tried) {
                    seated[at][place] = role;
                    return true;
                }
            }
        }
        false
    }
}

/// A backend joins one person's roles with commas.
fn fits(group: &Approvers, roles: &str) -> bool {
    roles.split(',').any(|role| group.roles.iter().any(|wanted| wanted == role.trim()))
}
