//! Organizations, their members and their invitations.

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;

use super::source::{INVITATION, MEMBER, ORGANIZATION, Row, Shape, Unfit};
use super::users::or_drop;
use super::writer::{Aside, Imported, Owner, Writer};
use crate::account::fields;
use crate::credential::keyring::Use;
use crate::credential::random;
use crate::model::{
    Deployment, Email, Invitation, InvitationId, InvitationStatus, Member, OrgId, Organization, UserId,
};
use crate::policy::roles::Roles;
use crate::store::records::ONLY;

/// Each user's organizations in the source, whether or not the membership could be taken.
pub type Memberships = HashMap<UserId, BTreeSet<OrgId>>;

impl Imported for Organization {
    const SHAPE: &'static Shape = &ORGANIZATION;
    const CLASH: &'static str = "another organization has its slug";

    fn owner(&self) -> Owner<'_> {
        Owner::Nobody
    }
}

impl Imported for Member {
    const SHAPE: &'static Shape = &MEMBER;
    const CLASH: &'static str = "its user is a member already";

    fn owner(&self) -> Owner<'_> {
        Owner::Both(&self.organization_id, &self.user_id)
    }
}

impl Imported for Invitation {
    const SHAPE: &'static Shape = &INVITATION;
    const CLASH: &'static str = "another invitation has its link";

    fn owner(&self) -> Owner<'_> {
        self.inviter_id.as_ref().map_or(Owner::Nobody, |inviter| Owner::Membership(&self.organization_id, inviter))
    }
}

pub fn import(writer: &mut Writer<'_>, roles: &Roles) -> Result<Memberships> {
    let now = writer.now;
    let mut has_any = false;
    writer.table(|row, aside| {
        has_any = true;
        let metadata =
            row.json("metadata").inspect_err(|Unfit(why)| aside.notes.push(format!("{why}, and was left out")));
        Ok(Organization {
            id: row.id("id")?,
            name: fields::name("name", row.text("name")?)?,
            slug: fields::slug(row.text("slug")?)?,
            logo: or_drop(fields::image("logo", row.get("logo")), aside),
            metadata: or_drop(fields::metadata(metadata.unwrap_or_default()), aside),
            created_at: row.time("createdAt")?.unwrap_or(now),
        })
    })?;
    // The platform's first organization is long made, so split onboarding excuses nobody from 2FA.
    writer.change(|tx| {
        if has_any && !tx.has::<Deployment>(ONLY)? {
            tx.put(&Deployment { founder: None, started_at: now })?;
        }
        Ok(())
    })?;

    let mut memberships = Memberships::new();
    writer.table(|row, aside| {
        let (organization_id, user_id): (OrgId, UserId) = (row.id("organizationId")?, row.id("userId")?);
        memberships.entry(user_id.clone()).or_default().insert(organization_id.clone());
        let (role, created_at) = (role(row, roles, aside)?, row.time("createdAt")?.unwrap_or(now));
        Ok(Member { id: row.id("id")?, organization_id, user_id, role, created_at })
    })?;
    import_invitations(writer, roles)?;
    Ok(memberships)
}

fn import_invitations(writer: &mut Writer<'_>, roles: &Roles) -> Result<()> {
    let (keys, now) = (writer.keys, writer.now);
    writer.table(|row, aside| {
        let id: InvitationId = row.id("id")?;
        // Better Auth shows an invitation's id to every member. Here the link lets its holder sign
        // up as the addressee, so it is a new one.
        let link = random::secret();
        let invitation = Invitation {
            link: keys.seal(Use::Invitation, id.as_str(), link.expose().as_bytes())?,
            link_digest: keys.lookup(Use::Invitation, link.expose()),
            id,
            organization_id: row.id("organizationId")?,
            email: Email::parse(row.text("email")?)?.usual(),
            role: role(row, roles, aside)?,
            status: match row.text("status")? {
                "pending" => InvitationStatus::Pending,
                "accepted" => InvitationStatus::Accepted,
                "rejected" => InvitationStatus::Rejected,
                "canceled" => InvitationStatus::Canceled,
                other => return Err(Unfit(format!("its status {other} is unknown"))),
            },
            inviter_id: Some(row.id("inviterId")?),
            opened_by: None,
            shown_to: Vec::new(),
            created_at: row.time("createdAt")?.unwrap_or(now),
            expires_at: row.time("expiresAt")?.ok_or("its expiresAt is null")?,
        };
        if invitation.is_open(now) {
            aside.notes.push(format!("it has a new link; send it to {} again", invitation.email));
        }
        Ok(invitation)
    })
}

/// A member here has one role. Of several it gets the one that allows most, never their sum.
fn role(row: &Row<'_>, roles: &Roles, aside: &mut Aside) -> Result<String, Unfit> {
    let listed = row.text("role")?;
    let known = listed.split(',').filter_map(|name| roles.permissions.get_key_value(name.trim()));
    let chosen = known.max_by_key(|(name, allowed)| {
        (*name == Member::OWNER, *name == Member::ADMIN, allowed.can_write(), allowed.grants().count())
    });
    let (role, _) =
        chosen.ok_or_else(|| Unfit(format!("its role {listed} is not in [roles]; add it and run again")))?;
    if role != listed.trim() {
        aside.notes.push(format!("of its roles {listed} it keeps {role}"));
    }
    Ok(role.clone())
}
