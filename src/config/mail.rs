//! `[mail]`.

use std::net::IpAddr;

use lettre::message::Mailbox;
use rustls::pki_types::CertificateDer;
use url::{Host, Url};

use super::problem::Complaint;
use super::reader::Table;
use super::server::Server;
use super::values::{complain, https_url};
use crate::model::Secret;
use crate::pki::pem::certificates;

const MICROSOFT_365: &str = "https://outlook.office365.com/.default";

#[derive(Clone, Debug)]
pub struct Mail {
    pub host: String,
    pub port: u16,
    pub security: MailSecurity,
    pub login: Option<(String, Login)>,
    pub from: Mailbox,
    /// As `EHLO` and a Message-ID write it: a name, or an address in brackets.
    pub hello_name: String,
    pub ca: Vec<CertificateDer<'static>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MailSecurity {
    #[default]
    Starttls,
    Tls,
    /// For a relay on the same machine only.
    None,
}

#[derive(Clone, Debug)]
pub enum Login {
    Password(Secret),
    OAuth(Box<OAuth>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct OAuth {
    pub token_url: Url,
    pub client_id: String,
    pub client_secret: Secret,
    pub scope: String,
    pub ca: Vec<CertificateDer<'static>>,
}

pub(super) fn read(table: &Table<'_>, server: &Server) -> Option<Mail> {
    if !table.exists() {
        return None;
    }
    let host = table
        .require("host", "host = \"smtp.example.com\"")
        .parse("host", |host| Ok(host.trim_matches(['[', ']']).to_owned()));
    if host.as_ref().is_some_and(|host| host.contains([':', '/']) && host.parse::<IpAddr>().is_err()) {
        table.warn("host", "is not a host, so no mail will be sent", "write the name alone, and the port in mail.port");
    }
    let from = table.require("from", "from = \"DALP <dalp@example.com>\"").parse("from", mailbox);
    let port = table.get("port");
    let security =
        table.get("security").unwrap_or(if port == Some(465) { MailSecurity::Tls } else { MailSecurity::Starttls });
    let local = |host: &String| host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback());
    if security == MailSecurity::None && !host.as_ref().is_none_or(local) {
        table.error("security", "would send reset links over the network unencrypted", "use \"starttls\" or \"tls\"");
    }
    let port = port.unwrap_or(match security {
        MailSecurity::Starttls => 587,
        MailSecurity::Tls => 465,
        MailSecurity::None => 25,
    });
    if matches!((security, port), (MailSecurity::Starttls, 465) | (MailSecurity::Tls, 25 | 587)) {
        table.warn(
            "security",
            format_args!("is not what port {port} speaks"),
            "use \"tls\" on 465, and else \"starttls\"",
        );
    }
    let hello_name = table.parse("hello_name", hello_name).or_else(|| hello_name(server.hosts.first()?).ok());
    let ca = table.file("ca", false, certificates).unwrap_or_default();
    let login = login(table, from.as_ref())?;
    Some(Mail { host: host?, port, security, login, from: from?, hello_name: hello_name?, ca })
}

/// None if there is one that cannot be read.
fn login(table: &Table<'_>, from: Option<&Mailbox>) -> Option<Option<(String, Login)>> {
    let (has_user, has_password) = (table.has("username"), table.has("password"));
    let user = || table.parse("username", |user| Ok(user.to_owned()));
    if table.has("oauth") {
        if has_password {
            table.error("password", "is not used with [mail.oauth]", "remove one of the two");
        }
        let oauth = oauth(&table.table("oauth"))?;
        return Some(Some((user().or_else(|| Some(from?.email.to_string()))?, Login::OAuth(oauth.into()))));
    }
    if !has_user && !has_password {
        return Some(None);
    }
    table.require("username", "the SMTP user").require("password", "password = { file = \"smtp.password\" }");
    user().zip(table.lenient_secret("password").map(Login::Password)).map(Some)
}

fn oauth(table: &Table<'_>) -> Option<OAuth> {
    table
        .require("token_url", "token_url = \"https://login.microsoftonline.com/TENANT/oauth2/v2.0/token\"")
        .require("client_id", "the application's id")
        .require("client_secret", "client_secret = { file = \"mail.secret\" }");
    let text = |key| table.parse(key, |text| Ok(text.to_owned()));
    let (token_url, client_id) = (table.parse("token_url", https_url), text("client_id"));
    let (client_secret, scope) = (table.secret("client_secret"), text("scope"));
    let ca = table.file("ca", false, certificates).unwrap_or_default();
    Some(OAuth {
        token_url: token_url?,
        client_id: client_id?,
        client_secret: client_secret?,
        scope: scope.unwrap_or_else(|| MICROSOFT_365.to_owned()),
        ca,
    })
}

/// People do not quote a name such as `Acme, Inc.`, as a header must.
fn mailbox(text: &str) -> Result<Mailbox, Complaint> {
    let unquoted = || {
        let (name, address) = text.strip_suffix('>')?.split_once('<').filter(|_| !text.contains(char::is_control))?;
        Some(Mailbox::new(Some(name.trim().to_owned()), address.trim().parse().ok()?))
    };
    text.parse()
        .ok()
        .or_else(unquoted)
        .map_or_else(|| complain("is not an address", "write \"DALP <dalp@example.com>\""), Ok)
}

fn hello_name(text: &str) -> Result<String, Complaint> {
    match Host::parse(text) {
        Ok(Host::Domain(name)) => Ok(name.trim_end_matches('.').to_owned()),
        Ok(Host::Ipv4(address)) => Ok(format!("[{address}]")),
        Ok(Host::Ipv6(address)) => Ok(format!("[IPv6:{address}]")),
        Err(_) => complain(format!("\"{text}\" is not a host"), "write a full name, such as \"dalp.example.com\""),
    }
}
