//! One talk with the SMTP server. lettre speaks the protocol, over TLS of our own, since its own takes no verifier.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::{Result, anyhow};
use lettre::Message;
use lettre::transport::smtp::authentication::{Credentials, Mechanism};
use lettre::transport::smtp::client::{AsyncSmtpConnection, AsyncTokioStream};
use lettre::transport::smtp::commands::Starttls;
use lettre::transport::smtp::extension::ClientId;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::oauth::Tokens;
use crate::config::{Login, Mail, MailSecurity};
use crate::model::{MINUTE, Secret};
use crate::pki;

/// For each of a name's addresses, so that a dead one leaves time for the next.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Long, since a server that is slow to confirm a mail may have taken it all the same.
const SEND_TIMEOUT: Duration = MINUTE.saturating_mul(5);

/// A connection that is ready for a mail.
pub(super) struct Session(AsyncSmtpConnection);

/// A failure that trying again would not mend.
#[derive(Debug)]
struct Final(String);

#[derive(Debug)]
struct Secured {
    stream: TlsStream<TcpStream>,
    /// lettre begins by reading a greeting, and after STARTTLS the server sends none.
    greeting: &'static [u8],
}

pub(super) async fn open(mail: &Mail, tokens: &Tokens, patience: Duration) -> Result<Session> {
    let mut session = Session(within(patience, "greeting", greet(mail)).await?);
    if let Some((user, login)) = &mail.login {
        within(patience, "logging in", session.log_in(user, login, tokens)).await?;
    }
    Ok(session)
}

pub(super) fn is_final(error: &anyhow::Error) -> bool {
    error.is::<Final>()
}

impl Session {
    pub async fn send(mut self, message: &Message) -> Result<()> {
        let sending = async { self.0.send(message.envelope(), &message.formatted()).await.map_err(judge) };
        within(SEND_TIMEOUT, "handing over", sending).await?;
        self.close().await;
        Ok(())
    }

    pub async fn close(mut self) {
        drop(timeout(Duration::from_secs(1), self.0.abort()).await);
    }

    async fn log_in(&mut self, user: &str, login: &Login, tokens: &Tokens) -> Result<()> {
        let credentials = |secret: &Secret| Credentials::new(user.to_owned(), secret.expose().to_owned());
        match login {
            Login::Password(password) => {
                self.0.auth(&[Mechanism::Plain, Mechanism::Login], &credentials(password)).await.map_err(judge)?;
            }
            Login::OAuth(settings) => {
                let (token, was_kept) = tokens.get(settings).await?;
                if !self.0.server_info().supports_auth_mechanism(Mechanism::Xoauth2) {
                    return Err(Final("it does not offer XOAUTH2".to_owned()).into());
                }
                if let Err(error) = self.0.auth(&[Mechanism::Xoauth2], &credentials(&token)).await {
                    tokens.forget().await;
                    // Some refuse a token with a challenge, which lettre takes for a fault of its own.
                    let error =
                        if error.is_client() { Final("it refused the token".to_owned()).into() } else { judge(error) };
                    // A kept token may have been revoked, and a new one pass.
                    return Err(if was_kept { anyhow!("{error}") } else { error });
                }
            }
        }
        Ok(())
    }
}

async fn greet(mail: &Mail) -> Result<AsyncSmtpConnection> {
    let (socket, hello) = (connect(mail).await?, ClientId::Domain(mail.hello_name.clone()));
    let stream: Box<dyn AsyncTokioStream> = match mail.security {
        MailSecurity::None => Box::new(socket),
        MailSecurity::Tls => Box::new(Secured { stream: secure(mail, socket).await?, greeting: b"" }),
        MailSecurity::Starttls => {
            Box::new(Secured { stream: secure(mail, start_tls(socket, &hello).await?).await?, greeting: b"220 \r\n" })
        }
    };
    AsyncSmtpConnection::connect_with_transport(stream, &hello).await.map_err(judge)
}

async fn connect(mail: &Mail) -> Result<TcpStream> {
    let mut failure = anyhow!("the name has no address");
    for address in lookup_host((mail.host.as_str(), mail.port)).await? {
        match timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
            Ok(Ok(socket)) => return Ok(socket),
            Ok(Err(error)) => failure = error.into(),
            Err(_) => failure = anyhow!("{address} takes no connection"),
        }
    }
    Err(failure)
}

/// The plain part has a handle and a buffer of its own, so nothing that was sent in the clear is read after it.
async fn start_tls(socket: TcpStream, hello: &ClientId) -> Result<TcpStream> {
    let socket = socket.into_std()?;
    let handle = Box::new(TcpStream::from_std(socket.try_clone()?)?);
    let mut plain = AsyncSmtpConnection::connect_with_transport(handle, hello).await.map_err(judge)?;
    // Required, since an optional upgrade can be stripped on the way.
    if !plain.can_starttls() {
        return Err(Final("it does not offer STARTTLS; see mail.security and mail.port".to_owned()).into());
    }
    plain.command(Starttls).await.map_err(judge)?;
    drop(plain);
    Ok(TcpStream::from_std(socket)?)
}

async fn secure(mail: &Mail, socket: TcpStream) -> Result<TlsStream<TcpStream>> {
    // Unlike the other `ca` settings, this one adds to the system's roots.
    let roots = if mail.ca.is_empty() { Vec::new() } else { [&mail.ca, pki::system_roots()].concat() };
    let connector = TlsConnector::from(Arc::new(pki::client_config(&roots, None)?));
    let connected = connector.connect(mail.host.clone().try_into()?, socket).await;
    connected.map_err(|error| pki::explain(&error, "mail.ca").map_or_else(|| error.into(), |cause| Final(cause).into()))
}

async fn within<T>(patience: Duration, step: &'static str, work: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| Err(anyhow!("no answer within {}", humantime::format_duration(patience)));
    timeout(patience, work).await.unwrap_or_else(late).map_err(|error| error.context(step))
}

/// lettre's errors already quote their cause.
fn judge(error: lettre::transport::smtp::Error) -> anyhow::Error {
    match error.to_string() {
        cause if error.is_permanent() || error.is_client() => Final(cause).into(),
        cause if cause.ends_with("incomplete response") => anyhow!("it closed the connection"),
        cause => anyhow!(cause),
    }
}

impl std::fmt::Display for Final {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Final {}

impl AsyncTokioStream for Secured {
    fn peer_addr(&self) -> io::Result<SocketAddr> {
        self.stream.get_ref().0.peer_addr()
    }
}

impl AsyncRead for Secured {
    fn poll_read(mut self: Pin<&mut Self>, task: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.greeting.is_empty() {
            return Pin::new(&mut self.stream).poll_read(task, buffer);
        }
        Pin::new(&mut self.greeting).poll_read(task, buffer)
    }
}

impl AsyncWrite for Secured {
    fn poll_write(self: Pin<&mut Self>, task: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.get_mut().stream).poll_write(task, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().stream).poll_flush(task)
    }

    fn poll_shutdown(self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().stream).poll_shutdown(task)
    }
}
