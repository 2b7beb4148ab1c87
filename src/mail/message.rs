//! A mail as receiving servers want it. It is plain text, so that names in it stay text.

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use lettre::message::Mailbox;
use lettre::message::header::{ContentType, HeaderName, HeaderValue, MIME_VERSION_1_0};
use lettre::{Address, Message};

use crate::config::Mail;
use crate::credential::random;
use crate::model::Email;

pub(super) fn build(mail: &Mail, to: &Email, subject: String, body: String) -> Result<Message> {
    // Keeps out-of-office replies away (RFC 3834).
    let automatic = HeaderValue::new(HeaderName::new_from_ascii_str("Auto-Submitted"), "auto-generated".to_owned());
    let message = Message::builder()
        .from(Mailbox::new(mail.from.name.clone(), in_ascii(mail.from.email.as_ref())?))
        .to(Mailbox::new(None, in_ascii(to.as_str())?))
        .raw_header(subject_header(subject))
        .message_id(Some(format!("<{}@{}>", random::alphanumeric(32), mail.hello_name)))
        .raw_header(automatic)
        .header(MIME_VERSION_1_0)
        .header(ContentType::TEXT_PLAIN);
    Ok(message.body(body)?)
}

/// lettre leaves ASCII as it is, and a reader would decode a name that looks like an encoded word (RFC 2047).
fn subject_header(subject: String) -> HeaderValue {
    let name = HeaderName::new_from_ascii_str("Subject");
    if !subject.contains("=?") {
        return HeaderValue::new(name, subject);
    }
    let (mut words, mut rest) = (Vec::new(), subject.as_str());
    while !rest.is_empty() {
        // So much fits a line of 76 characters.
        let (word, after) = rest.split_at(rest.floor_char_boundary(39));
        words.push(format!("=?utf-8?b?{}?=", BASE64_STANDARD.encode(word)));
        rest = after;
    }
    HeaderValue::dangerous_new_pre_encoded(name, subject, words.join("\r\n "))
}

/// With its domain in the `xn--` form, an address needs no SMTPUTF8, which many servers lack.
fn in_ascii(address: &str) -> Result<Address> {
    let (user, domain) = address.rsplit_once('@').context("an address has no domain")?;
    ensure!(!user.contains("=?"), "some servers would decode this address into another");
    let domain = if domain.is_ascii() { domain.to_owned() } else { url::Host::parse(domain)?.to_string() };
    Ok(Address::new(user, domain)?)
}
