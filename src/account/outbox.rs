//! Sends mail from a thread that no request waits for.

use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

use lettre::transport::smtp::authentication::Credentials;
use lettre::transport::smtp::client::{Certificate, Tls, TlsParameters};
use lettre::{Message, SmtpTransport, Transport};
use prometheus::IntCounterVec;

use crate::config::{Mail, MailSecurity};

const QUEUE: usize = 1_000;
const RETRY_AFTER: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(5)];

pub struct Outbox {
    queue: SyncSender<Job>,
    outcomes: IntCounterVec,
}

enum Job {
    Send(Box<(Mail, Message)>),
    Flush(SyncSender<()>),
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

    /// A message that could not be written or queued counts as failed.
    pub(super) fn post(&self, mail: &Mail, message: anyhow::Result<Message>) {
        let queue = |message| {
            let job = Job::Send(Box::new((mail.clone(), message)));
            self.queue.try_send(job).map_err(|_| anyhow::anyhow!("the queue is full"))
        };
        if let Err(error) = message.and_then(queue) {
            report(&self.outcomes, Err(error));
        }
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
