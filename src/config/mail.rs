//! `[mail]`.

use std::net::IpAddr;

use rustls::pki_types::CertificateDer;

use super::reader::Table;
use super::tls::certificates;
use super::values::complain;
use crate::model::Secret;

#[derive(Clone, Debug)]
pub struct Mail {
    pub host: String,
    pub port: u16,
    pub security: MailSecurity,
    pub login: Option<(String, Secret)>,
    pub from: lettre::message::Mailbox,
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

pub(super) fn read(table: &Table<'_>) -> Option<Mail> {
    if !table.exists() {
        return None;
    }
    let host: Option<String> = table.require("host", "host = \"smtp.example.com\"").get("host");
    let from = table.require("from", "from = \"DALP <dalp@example.com>\"").parse("from", |from| {
        from.parse().or_else(|_| complain("is not an address", "write \"DALP <dalp@example.com>\""))
    });
    let security = table.get("security").unwrap_or_default();
    let local = |host: &String| host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback());
    if security == MailSecurity::None && !host.as_ref().is_none_or(local) {
        table.error("security", "would send reset links over the network unencrypted", "use \"starttls\" or \"tls\"");
    }
    let usual_port = match security {
        MailSecurity::Starttls => 587,
        MailSecurity::Tls => 465,
        MailSecurity::None => 25,
    };
    let port = table.get("port").unwrap_or(usual_port);
    let ca = table.file("ca", false, certificates).unwrap_or_default();
    let login = if table.has("username") | table.has("password") {
        table.require("username", "the SMTP user").require("password", "password = { file = \"smtp.password\" }");
        Some(table.get("username").zip(table.secret("password"))?)
    } else {
        None
    };
    Some(Mail { host: host?, port, security, login, from: from?, ca })
}
