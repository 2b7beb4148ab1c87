//! One process owns a node's store and audit log. While that is a running gateway, commands reach
//! it through a Unix socket in `store.path`: one line of JSON in, lines of [`Frame`] out.

use std::fs::{self, File, TryLockError};
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::geteuid;
use serde::{Deserialize, Serialize};
use tokio::net::UnixListener;

use crate::admin::{self, Command, Output, Report};
use crate::audit::{self, SystemUser};
use crate::config::Config;
use crate::gateway::Gateway;
use crate::model::Clock;
use crate::proxy::Proxy;
use crate::services::Services;
use crate::store::{self, create_folder};

pub const OTHER_VERSION: &str = "the running gateway is another version; restart it";
const SOCKET: &str = "control.sock";
const PATIENCE: Duration = Duration::from_secs(30);

/// The claim on a node's state. It ends with the process, however that ends.
pub struct Ownership {
    _lock: File,
}

/// The sender's user id is taken from the socket, and not from here.
#[derive(Serialize, Deserialize)]
struct Order {
    command: Command,
    sudo_user: Option<String>,
    /// The config file that the sender named.
    #[serde(default)]
    config: Option<String>,
}

#[derive(Serialize, Deserialize)]
enum Frame {
    Output(Output),
    Done(Report),
    Failed(String),
}

enum Access {
    Owned(Ownership),
    Running(UnixStream),
}

/// Runs a command in the gateway if one is running, and else in this process.
pub fn execute(config: &Config, command: Command, output: &mut dyn FnMut(Output) -> Result<()>) -> Result<Report> {
    if let Err(fault) = check_store(config) {
        return without_store(config, &command, fault, output);
    }
    // Fails only if it was done before.
    drop(crate::config::tls::provider().install_default());
    if !command.creates_store() && store::is_unmade(&config.store, || audit::any_written(&config.audit.path)) {
        return on_stand_in(config, command, output);
    }
    let mut socket = match reach(config)? {
        Access::Running(socket) => socket,
        Access::Owned(_ownership) => {
            let gateway = match Gateway::open(config, Clock::default()) {
                Ok(gateway) => gateway,
                Err(fault) => return without_store(config, &command, fault, output),
            };
            let report = admin::execute(&gateway, config, command, output);
            gateway.accounts.outbox.flush();
            return report;
        }
    };
    let named = config.file.to_str().map(str::to_owned);
    let order = Order { command, sudo_user: SystemUser::of_this_process().sudo_user, config: named };
    writeln!(socket, "{}", serde_json::to_string(&order)?)?;
    for line in BufReader::new(socket).lines() {
        match serde_json::from_str(&line?).context(OTHER_VERSION)? {
            Frame::Output(piece) => output(piece)?,
            Frame::Done(report) => return Ok(report),
            Frame::Failed(error) => bail!(error),
        }
    }
    bail!("the gateway stopped before it answered; check whether the command took effect")
}

/// The trail is needed most when the store is lost or down.
fn without_store(
    config: &Config,
    command: &Command,
    fault: anyhow::Error,
    output: &mut dyn FnMut(Output) -> Result<()>,
) -> Result<Report> {
    match command.as_search() {
        Some(search) => search.without_store(config, &fault, output),
        None => Err(fault),
    }
}

/// A new store and key file would be in the way of a restore.
fn on_stand_in(config: &Config, command: Command, output: &mut dyn FnMut(Output) -> Result<()>) -> Result<Report> {
    store::check_usable(&config.store.path)?;
    // In a container, the store's volume may be all that can be written.
    let volume = config.store.path.ancestors().find(|above| above.exists()).unwrap_or(Path::new("."));
    let folder = tempfile::tempdir().or_else(|_| tempfile::tempdir_in(volume)).context("making a temporary store")?;
    let gateway = Gateway::on(config, || Services::stand_in(config, folder.path(), Clock::default()))?;
    admin::execute(&gateway, config, command, output)
}

impl Ownership {
    /// Fails if a gateway is running here.
    pub fn for_serving(config: &Config) -> Result<Self> {
        match reach(config)? {
            Access::Owned(ownership) => Ok(ownership),
            Access::Running(_) => {
                bail!(
                    "a gateway is already running on {}; stop it, or give this one its own store.path",
                    config.store.path.display()
                )
            }
        }
    }
}

/// Comes before taking ownership, which makes `store.path`: a lost store must find its place free.
pub(super) fn check_store(config: &Config) -> Result<()> {
    store::check_not_lost(&config.store, || audit::any_written(&config.audit.path))
}

pub(super) fn listen(config: &Config) -> Result<UnixListener> {
    let path = config.store.path.join(SOCKET);
    drop(fs::remove_file(&path));
    let listener = at_socket(&config.store.path, |path| UnixListener::bind(path))
        .with_context(|| format!("listening on {}", path.display()))?;
    // Some shared folders keep no mode for a socket. `serve` checks each sender's user anyway.
    drop(fs::set_permissions(&path, fs::Permissions::from_mode(0o600)));
    Ok(listener)
}

pub(super) async fn serve(listener: UnixListener, proxy: Arc<Proxy>) {
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let trusted =
            socket.peer_cred().ok().map(|peer| peer.uid()).filter(|&uid| uid == 0 || uid == geteuid().as_raw());
        if let Some((socket, uid)) = socket.into_std().ok().zip(trusted) {
            let proxy = Arc::clone(&proxy);
            tokio::task::spawn_blocking(move || answer(&socket, uid, &proxy));
        }
    }
}

fn answer(mut socket: &UnixStream, uid: u32, proxy: &Proxy) -> Result<()> {
    socket.set_nonblocking(false)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.set_write_timeout(Some(PATIENCE))?;
    let mut line = zeroize::Zeroizing::new(String::new());
    BufReader::new(socket).read_line(&mut line)?;
    let mut send = |frame: Frame| Ok(socket.write_all((serde_json::to_string(&frame)? + "\n").as_bytes())?);
    // Serde's error would quote the command, which may hold a password.
    let order = serde_json::from_str(&line).ok().context(OTHER_VERSION);
    let report = order.and_then(|Order { command, sudo_user, config: named }| {
        let (sender, site) = (SystemUser::new(uid, sudo_user.as_deref()), proxy.site());
        if let Some(warning) = named.and_then(|named| other_config(&site.config.file, Path::new(&named))) {
            send(Frame::Output(Output::Progress(warning)))?;
        }
        admin::execute_as(sender, &proxy.gateway, &site.config, command, &mut |piece| send(Frame::Output(piece)))
    });
    send(report.map_or_else(|error| Frame::Failed(format!("{error:#}")), Frame::Done))
}

/// A draft that shares `store.path` leads to the running gateway, which goes by its own config.
fn other_config(served: &Path, named: &Path) -> Option<String> {
    let real = |path: &Path| fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    (real(served) != real(named)).then(|| {
        let (served, named) = (served.display(), named.display());
        format!("warning: the running gateway answers by its own config, {served}, and not by {named}")
    })
}

/// Waits while another command, or a gateway that is starting or stopping, holds the lock.
fn reach(config: &Config) -> Result<Access> {
    let folder = &config.store.path;
    if !folder.exists() {
        store::check_usable(folder)?;
        create_folder(folder)?;
    }
    let deadline = Instant::now() + PATIENCE;
    loop {
        let refusal = match at_socket(folder, |path| UnixStream::connect(path)) {
            Ok(socket) => return Ok(Access::Running(socket)),
            Err(error) => error.kind(),
        };
        store::check_usable(folder)?;
        let lock = File::open(folder).with_context(|| format!("opening {}", folder.display()))?;
        match lock.try_lock() {
            Ok(()) => return Ok(Access::Owned(Ownership { _lock: lock })),
            Err(TryLockError::Error(error)) => {
                bail!("{} cannot be locked: {error}; put store.path on a local file system", folder.display())
            }
            Err(TryLockError::WouldBlock) if refusal == ErrorKind::PermissionDenied => {
                let socket = folder.join(SOCKET);
                return Err(store::belongs_to(&socket, fs::metadata(&socket)?.uid()));
            }
            Err(TryLockError::WouldBlock) => {}
        }
        ensure!(
            Instant::now() < deadline,
            "another dalp-gateway process is using {}; wait for it to finish",
            folder.display()
        );
        std::thread::sleep(Duration::from_millis(25));
    }
}

/// A socket's path may be about 100 bytes long, so a deep folder is reached through its descriptor.
fn at_socket<T>(folder: &Path, act: impl FnOnce(&Path) -> std::io::Result<T>) -> std::io::Result<T> {
    let path = folder.join(SOCKET);
    if path.as_os_str().len() < 100 {
        return act(&path);
    }
    let folder = File::open(folder)?;
    act(&PathBuf::from(format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd())))
}
