//! `dalp-gateway org`. An ORG is a slug or an id.

use clap::Subcommand;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Operator, Report};
use crate::account::invitations::{self, Invitee};
use crate::account::members;
use crate::account::organizations::{self, Details};
use crate::model::{Code, Email, Member, Organization, Outcome, User};
use crate::store::Tx;
use crate::store::records::MEMBERS_OF_ORGANIZATION;

#[derive(Debug, Subcommand, Serialize, Deserialize)]
pub enum OrgCommand {
    /// Create an organization
    #[command(alias = "add")]
    Create {
        name: String,
        /// The default is made from the name
        #[arg(long)]
        slug: Option<String>,
        #[arg(long)]
        owner: String,
    },
    /// List organizations
    List,
    /// List an organization's members
    Members { org: String },
    /// Add an existing user, without an invitation
    AddMember {
        org: String,
        user: String,
        #[arg(long, default_value = "member")]
        role: String,
    },
    /// Give a member another role
    SetRole { org: String, user: String, role: String },
    /// Remove a member, and their keys
    RemoveMember { org: String, user: String },
    /// Invite an address, and print the link; it replaces an open invitation
    Invite {
        org: String,
        email: String,
        #[arg(long, default_value = "member")]
        role: String,
    },
    /// Delete an organization, its memberships and keys
    Delete { org: String },
}

pub(super) fn run(operator: &Operator<'_>, command: OrgCommand) -> Outcome<Report> {
    let context = &operator.context;
    match command {
        OrgCommand::Create { name, slug, owner } => {
            let words = || {
                name.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-")
            };
            let details = Details { slug: Some(slug.unwrap_or_else(words)), name: Some(name), ..Details::default() };
            operator.change("org create", |tx| {
                let owner = operator.user(tx, &owner)?;
                let (organization, _) = organizations::found(context, tx, &owner, &details)?;
                Ok(Report::new(
                    format!("Created {} ({}), owned by {}.", organization.slug, organization.id, owner.email),
                    summary(tx, &organization)?,
                )
                .granted_to(&owner))
            })
        }
        OrgCommand::List => {
            let mut all = context.store().select(|_: &Organization| true)?;
            all.sort_by(|a, b| a.slug.cmp(&b.slug));
            let rows = all
                .iter()
                .map(|organization| summary(&mut context.store().view(), organization))
                .collect::<Outcome<_>>()?;
            Ok(Report::table(&["id", "slug", "name", "members", "createdAt"], rows))
        }
        OrgCommand::Members { org } => {
            let mut tx = context.store().view();
            let organization = operator.organization(&mut tx, &org)?;
            let rows =
                members::list(&mut tx, &organization.id)?.iter().map(|(member, user)| row(member, user)).collect();
            Ok(Report::table(&["userId", "email", "name", "role", "createdAt"], rows))
        }
        OrgCommand::AddMember { org, user, role } => operator.change("org add-member", |tx| {
            let (organization, user) = (operator.organization(tx, &org)?, operator.user(tx, &user)?);
            let member = members::add(context, tx, &organization.id, &user.id, &role)?;
            Ok(Report::new(format!("{} has joined {} as {role}.", user.email, organization.slug), row(&member, &user))
                .granted_to(&user))
        }),
        OrgCommand::SetRole { org, user, role } => operator.change("org set-role", |tx| {
            let (mut member, user) = membership(operator, tx, &org, &user)?;
            let before = member.clone();
            members::set_role(context, tx, &mut member, &role)?;
            let report = Report::new(format!("{} now has the role {role}.", user.email), row(&member, &user));
            let is_demotion = members::is_demotion(&context.config.roles, &before, &member);
            Ok(if is_demotion { report } else { report.granted_to(&user) })
        }),
        OrgCommand::RemoveMember { org, user } => operator.change("org remove-member", |tx| {
            let (member, user) = membership(operator, tx, &org, &user)?;
            members::dismiss(tx, &member)?;
            Ok(Report::new(format!("{} is removed, with their keys.", user.email), row(&member, &user)))
        }),
        OrgCommand::Invite { org, email, role } => {
            let invitee = Invitee { email: &Email::parse(&email)?, role: &role, resend: true };
            let (shown, organization) = operator.change("org invite", |tx| {
                let organization = operator.organization(tx, &org)?;
                Ok((invitations::issue(context, tx, &organization.id, None, &invitee)?, organization))
            })?;
            invitations::post(context, &shown, &organization, "An administrator");
            let link = shown.url(context).ok_or(Code::InvitationNotFound)?;
            Ok(Report::new(
                link.expose(),
                json!({ "id": shown.link, "link": link, "email": invitee.email, "role": role, "expiresAt": shown.invitation.expires_at }),
            ))
        }
        OrgCommand::Delete { org } => operator.change("org delete", |tx| {
            let organization = operator.organization(tx, &org)?;
            let report = Report::new(format!("Deleted {}.", organization.slug), summary(tx, &organization)?);
            organizations::erase(tx, &organization.id)?;
            Ok(report)
        }),
    }
}

pub(super) fn membership(
    operator: &Operator<'_>,
    tx: &mut Tx<'_>,
    organization: &str,
    user: &str,
) -> Outcome<(Member, User)> {
    let (organization, user) = (operator.organization(tx, organization)?, operator.user(tx, user)?);
    let absent = || Code::MemberNotFound.because(format!("{} is not a member of {}", user.email, organization.slug));
    Ok((tx.member(&organization.id, &user.id)?.ok_or_else(absent)?, user))
}

fn summary(tx: &mut Tx<'_>, organization: &Organization) -> Outcome<Value> {
    let Organization { id, slug, name, created_at, .. } = organization;
    Ok(
        json!({ "id": id, "slug": slug, "name": name, "members": tx.list(MEMBERS_OF_ORGANIZATION, id)?.len(), "createdAt": created_at }),
    )
}

fn row(member: &Member, user: &User) -> Value {
    json!({ "id": member.id, "userId": user.id, "email": user.email, "name": user.name, "role": member.role, "createdAt": member.created_at })
}
