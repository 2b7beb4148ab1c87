//! Banning, demoting and removing a manager who has 3,000 open invitations.

use dalp_gateway::account::{Context, invitations, members, users};
use dalp_gateway::model::{Email, Invitation, Member, Outcome, Secret, User, Withdrawal};
use dalp_gateway::store::records::Record;
use dalp_gateway::store::{Store, Tx};
use serde_json::json;

use crate::support::{Site, TOKENS, off_runtime};

const SENT: usize = 3000;
const ANN: &str = "ann@acme.test";
const BAN: &[&str] = &["user", "ban", ANN];
const DEMOTE: &[&str] = &["org", "set-role", "acme", ANN, "member"];
const REMOVE: &[&str] = &["org", "remove-member", "acme", ANN];

fn store(site: &Site) -> &Store {
    &site.server().gateway().services.store
}

fn count<R: Record>(site: &Site, chosen: impl Fn(&R) -> bool) -> usize {
    store(site).select(chosen).unwrap().len()
}

fn open(site: &Site) -> usize {
    count(site, |invitation: &Invitation| invitation.is_open(site.clock.now()))
}

/// Commits `change` and nothing more, as a gateway does that dies right after.
fn commit<T: Send>(site: &Site, change: impl Fn(&Context<'_>, &mut Tx<'_>) -> Outcome<T> + Sync) -> T {
    let (gateway, config) = (site.server().gateway(), site.server().config());
    off_runtime(|| {
        let context = Context::for_operator(&gateway.accounts, &config, "test");
        context.store().change(|tx| change(&context, tx)).unwrap()
    })
}

fn works(site: &Site, link: &str) -> bool {
    commit(site, |context, tx| Ok(invitations::by_link(context, tx, &Secret::from(link)).is_ok()))
}

/// Ann, an admin, has sent all links but `link-0`, which she was shown, and `link-1`, which she was not.
async fn crowded() -> (Site, Member) {
    let site = Site::start("").await;
    site.command(&["user", "add", "owner@acme.test", "--admin"]);
    site.command(&["org", "create", "acme", "--owner", "owner@acme.test"]);
    site.command(&["user", "add", ANN, "--org", "acme", "--role", "admin"]);
    let ann = store(&site).select(|member: &Member| !member.is_owner()).unwrap().remove(0);
    commit(&site, |context, tx| {
        for number in 0..SENT + 2 {
            let (email, link) = (Email::parse(&format!("{number}@x.test"))?, format!("link-{number}").into());
            let mut invitation = invitations::draft(context, &ann.organization_id, &email, "member", &link)?;
            invitation.inviter_id = (number > 1).then(|| ann.user_id.clone());
            invitation.shown_to.extend((number == 0).then(|| ann.user_id.clone()));
            tx.put(&invitation)?;
        }
        Ok(())
    });
    assert!(works(&site, "link-0") && works(&site, "link-2"));
    (site, ann)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_small_commit_ends_3000_invitations_and_no_crash_brings_them_back() {
    let ways_back: [(_, &[&str]); 3] = [
        (BAN, &["user", "unban", ANN]),
        (DEMOTE, &["org", "set-role", "acme", ANN, "admin"]),
        (REMOVE, &["org", "add-member", "acme", ANN, "--role", "admin"]),
    ];
    for (way, back) in ways_back {
        let (mut site, ann) = crowded().await;
        let key = site.command(&["key", "create", "--user", ANN])["key"].as_str().unwrap().to_owned();
        let is_known = async |site: &Site| site.client().with("x-api-key", &key).get(TOKENS).await.status != 401;
        assert!(is_known(&site).await);
        commit(&site, |context, tx| {
            let mut user: User = tx.get(&ann.user_id)?.unwrap();
            match way {
                BAN => users::ban(context, tx, &mut user, None, None)?,
                DEMOTE => members::set_role(context, tx, &mut ann.clone(), "member")?,
                _ => members::dismiss(tx, &ann)?,
            }
            assert!(tx.written::<Invitation>()?.is_empty());
            Ok(())
        });
        let links = |site: &Site| ["link-0", "link-1", "link-2"].map(|link| works(site, link));
        assert_eq!(links(&site), [false, true, false], "{way:?}");
        assert_eq!(is_known(&site).await, way == DEMOTE, "{way:?}");

        site.resume();
        site.command(back);
        assert_eq!(links(&site), [false, true, false], "{back:?}");
        assert_eq!(is_known(&site).await, way != REMOVE, "{back:?}");

        let email = Email::parse("new@x.test").unwrap();
        let invitee = invitations::Invitee { email: &email, role: "member", resend: false };
        let new = commit(&site, |context, tx| {
            invitations::issue(context, tx, &ann.organization_id, Some(&ann.user_id), &invitee)
        });
        assert!(works(&site, new.link.unwrap().expose()));
        assert_eq!((links(&site), open(&site)), ([false, true, false], 2), "{back:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_clean_up_follows_in_the_same_audit_line_or_else_in_the_sweep() {
    for way in [BAN, DEMOTE, REMOVE] {
        let (site, _) = crowded().await;
        site.command(way);
        assert_eq!((open(&site), count(&site, |_: &Withdrawal| true)), (1, 0), "{way:?}");
        let mut lines = site.audit(&[]);
        lines.retain(|line| line["event"] == way[..2].join(" "));
        let [line] = lines.as_slice() else { panic!("{lines:?}") };
        let line = line.get("details").unwrap_or(line);
        let listed = line["changes"].as_array().unwrap().len();
        assert_eq!(line["changes_omitted"], json!(SENT + 2 - listed), "{way:?}");
    }
    let (site, ann) = crowded().await;
    commit(&site, |_, tx| members::dismiss(tx, &ann));
    off_runtime(|| site.sweep());
    assert_eq!((open(&site), count(&site, |_: &Withdrawal| true)), (1, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn removing_the_only_platform_admin_warns_and_a_demotion_does_not() {
    let site = Site::start("accounts.sign_up = 'open'").await;
    for email in ["one@acme.test", "two@acme.test"] {
        site.command(&["user", "add", email, "--admin"]);
    }
    assert!(site.command(&["user", "remove", "one@acme.test"])["warning"].is_null());
    let warning = site.command(&["user", "remove", "two@acme.test"])["warning"].to_string();
    assert!(warning.contains("only platform admin"), "{warning}");

    site.command(&["user", "add", "owner@acme.test"]);
    site.command(&["org", "create", "acme", "--owner", "owner@acme.test"]);
    let unproved = json!({ "email": ANN, "name": "Ann", "password": crate::support::PASSWORD });
    site.client().call("sign-up/email", unproved).await.ok();
    site.command(&["org", "add-member", "acme", ANN]);
    assert!(site.command(&["org", "set-role", "acme", ANN, "admin"])["warning"].is_string());
    assert!(site.command(DEMOTE)["warning"].is_null());
}
