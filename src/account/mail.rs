//! Mail: plain text, so that names in it stay text, sent from a thread that no request waits for.

use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

use lettre::message::Mailbox;
use lettre::message::header::ContentType;
use lettre::transport::smtp::authentication::Credentials;
use lettre::transport::smtp::client::{Certificate, Tls, TlsParameters};
use lettre::{Message, SmtpTransport, Transport};
use prometheus::IntCounterVec;

use super::Context;
use crate::config::{Mail, MailSecurity};
use crate::model::{Email, Secret, User};

const QUEUE: usize = 1_000;
const RETRY_AFTER: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(5)];

pub enum Letter<'a> {
    Invitation { inviter: &'a str, organization: &'a str, role: &'a str, link: &'a Secret },
    PasswordReset { link: &'a Secret, plain: Option<&'a Secret> },
    VerifyAddress { link: &'a Secret },
    Notice { change: &'a str },
}

pub struct Outbox {
    queue: SyncSender<Job>,
    outcomes: IntCounterVec,
}

enum Job {
    Send(Box<(Mail, Message)>),
    Flush(SyncSender<()>),
}

impl Context<'_> {
    /// Does nothing without `[mail]`.
    pub fn send(&self, to: &Email, letter: Letter<'_>) {
        let Some(mail) = &self.config.mail else { return };
        let (subject, body) = self.compose(&letter);
        let queue = || {
            let message = Message::builder().from(mail.from.clone()).to(Mailbox::new(None, to.as_str().parse()?));
            let message = message.subject(subject).message_id(None).header(ContentType::TEXT_PLAIN).body(body)?;
            let job = Job::Send(Box::new((mail.clone(), message)));
            self.accounts.outbox.queue.try_send(job).map_err(|_| anyhow::anyhow!("the queue is full"))
        };
        if let Err(error) = queue() {
            report(&self.accounts.outbox.outcomes, Err(error));
        }
    }

    /// Tells a user of a change to how their account is secured.
    pub fn notify(&self, user: &User, change: &str) {
        self.send(&user.email, Letter::Notice { change });
    }

    fn compose(&self, letter: &Letter<'_>) -> (String, String) {
        let product = &self.config.pages.product_name;
        match letter {
            Letter::Invitation { inviter, organization, role, link } => (
                format!("Join {organization} on {product}"),
                format!(
                    "{inviter} has invited you to join {organization} on {product} as {role}.\n\n{}\n\nThe link works for 48 hours.\n",
                    link.expose()
                ),
            ),
            Letter::PasswordReset { link, plain } => (
                format!("Reset your {product} password"),
                format!(
                    "Choose a new password here:\n\n{}\n\n{}The link works once, for an hour. If you did not ask for it, ignore this mail.\n",
                    link.expose(),
                    plain
                        .map(|plain| format!("If that shows no form, open:\n\n{}\n\n", plain.expose()))
                        .unwrap_or_default()
                ),
            ),
            Letter::VerifyAddress { link } => (
                format!("Verify your address for {product}"),
                format!(
                    "Open this link in the browser where you are signed in to {product}:\n\n{}\n\nIt works for an hour. If you have no account, ignore this mail.\n",
                    link.expose()
                ),
            ),
            Letter::Notice { change } => (
                format!("{product}: {change}"),
                format!(
                    "{change} on your account at {}, at {}.\n\nIf you did not expect this, tell your administrator at once.\n",
                    self.config.public_url(),
                    self.now
                ),
            ),
        }
    }
}

impl Outbox {
    pub(super) fn start(outcomes: IntCounterVec) -> anyhow::Result<Self> {
        let (queue, jobs) = mpsc::sync_channel(QUEUE);
        let counted = outcomes.clone();
        std::thread::Builder::new().name("mail".into()).spawn(move || {
            for job in jobs {
                match job {
                    Job::Send(job) => report(&counted, deliver(&job.0, &job.1)),
                    Job::Flush(done) => drop(done.send(())),
                }
            }
        })?;
        Ok(Self { queue, outcomes })
    }

    /// Waits a while for queued mail, before the process exits.
    pub fn flush(&self) {
        let (done, flushed) = mpsc::sync_channel(1);
        if self.queue.try_send(Job::Flush(done)).is_err() || flushed.recv_timeout(Duration::from_secs(15)).is_err() {
            tracing::warn!("some mail was not sent before the exit");
        }
    }
}

fn deliver(mail: &Mail, message: &Message) -> anyhow::Result<()> {
    let mut tls = TlsParameters::builder(mail.host.clone());
    for certificate in &mail.ca {
        tls = tls.add_root_certificate(Certificate::from_der(certificate.to_vec())?);
    }
    let tls = match mail.security {
        // Required, since an optional upgrade can be stripped on the way.
        MailSecurity::Starttls => Tls::Required(tls.build()?),
        MailSecurity::Tls => Tls::Wrapper(tls.build()?),
        MailSecurity::None => Tls::None,
    };
    let mut transport =
        SmtpTransport::builder_dangerous(&mail.host).port(mail.port).tls(tls).timeout(Some(Duration::from_secs(10)));
    if let Some((user, password)) = &mail.login {
        transport = transport.credentials(Credentials::new(user.clone(), password.expose().to_owned()));
    }
    let (transport, mut waits) = (transport.build(), RETRY_AFTER.into_iter());
    loop {
        match (transport.send(message), waits.next()) {
            (Ok(_), _) => return Ok(()),
            (Err(error), Some(wait)) if error.is_transient() => std::thread::sleep(wait),
            (Err(error), _) => return Err(error.into()),
        }
    }
}

fn report(outcomes: &IntCounterVec, result: anyhow::Result<()>) {
    outcomes.with_label_values(&[if result.is_ok() { "sent" } else { "failed" }]).inc();
    if let Err(error) = result {
        tracing::error!("sending mail: {error:#}");
    }
}
