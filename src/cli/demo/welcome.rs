//! What the demo prints: who can sign in, and a tour in curl.

use std::path::Path;

use super::people::{Credentials, Person};
use crate::model::Secret;

/// The one address that the demo's rules let anyone pay. assets/index.html has it too.
pub(super) const CUSTODY: &str = "0x70997970C51812dc3A010C7d01b50e0d17dc79C8";
const STRANGER: &str = "0x000000000000000000000000000000000000dEaD";

pub(super) fn welcome(url: &str, ca: &Path, config: &Path, metrics: &str, credentials: &Credentials) -> String {
    let Credentials { operator, api_key, session, approver } = credentials;
    let [pin, api_key, session] = [&operator.pin, api_key, session].map(Secret::expose);
    let (curl, config) = (format!("curl -w '\\n' --cacert {}", ca.display()), config.display());
    let confirmed = format!(" -H 'X-Wallet-Verification-Code: {pin}'");
    let transfer = |amount: u32, to: &str, pin: &str| {
        format!(
            "{curl} -b __Host-dalp.session_token={session} -H 'Content-Type: application/json' -d '{{\"to\":\"{to}\",\"amount\":\"{amount}\"}}'{pin} {url}/api/v2/tokens/EURD/transfers"
        )
    };
    let (unconfirmed, small) = (transfer(25, CUSTODY, ""), transfer(25, CUSTODY, &confirmed));
    let (unknown, large) = (transfer(25, STRANGER, &confirmed), transfer(50_000, CUSTODY, &confirmed));
    let (operator, approver) = (introduce(operator), introduce(approver));
    format!(
        "The demo is running at {url}
Its certificate is local, so a browser will warn once. Ctrl-C stops it and deletes everything.

The operator, who sends transfers:
{operator}
  API key         {api_key} (token: read)

The approver, for a private window:
{approver}

# Nobody gets in unasked:
{curl} {url}/api/v2/tokens

# The key may read:
{curl} -H 'X-Api-Key: {api_key}' {url}/api/v2/tokens

# Being signed in does not sign:
{unconfirmed}

# With the PIN it does, and the signing service checks the gateway's proof:
{small}

# No PIN pays an address that is not on the list:
{unknown}

# Over 10,000 waits. Approve it as the approver at {url}/_gateway/approvals, then send it again:
{large}

All of it shows at {url}/_gateway/activity
Metrics are at {metrics}, and commands take --config {config}"
    )
}

fn introduce(Person { email, password, totp_uri, backup_codes, pin }: &Person) -> String {
    let [password, totp_uri, pin] = [password, totp_uri, pin].map(Secret::expose);
    let backup_codes = backup_codes.iter().map(Secret::expose).collect::<Vec<_>>().join("  ");
    format!(
        "  E-mail          {email}
  Password        {password}
  Authenticator   {totp_uri}
  Backup codes    {backup_codes}
  Wallet PIN      {pin}"
    )
}
