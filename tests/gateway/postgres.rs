//! Private PostgreSQL clusters, and a network between a node and its database that can fail.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Runs tests/postgres.sh, which removes the cluster when this is dropped or the process ends.
pub struct Postgres {
    script: Mutex<(Child, BufReader<ChildStdout>)>,
    base_url: String,
    databases: AtomicU32,
}

pub struct Database<'a> {
    server: &'a Postgres,
    name: String,
    pub url: String,
}

/// Passes bytes between clients and one database until told not to.
pub struct Relay {
    pub url: String,
    stalled: Arc<AtomicBool>,
    sockets: Arc<Mutex<Vec<TcpStream>>>,
}

impl Postgres {
    /// For tests that leave the server running.
    pub fn shared() -> &'static Self {
        static SHARED: LazyLock<Postgres> = LazyLock::new(|| Postgres::start(&[]));
        &SHARED
    }

    /// With a certificate and its key, it takes TLS connections only.
    pub fn start(tls: &[&Path]) -> Self {
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/postgres.sh"));
        let mut script = script.args(tls).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut answers = BufReader::new(script.stdout.take().unwrap());
        let base_url = answer(&mut answers);
        Self { script: Mutex::new((script, answers)), base_url, databases: AtomicU32::new(0) }
    }

    pub fn database(&self) -> Database<'_> {
        let name = format!("test{}", self.databases.fetch_add(1, SeqCst));
        self.tell(&format!("sql postgres CREATE DATABASE {name}"));
        Database { server: self, url: format!("{}/{name}", self.base_url), name }
    }

    pub fn tell(&self, command: &str) -> String {
        let (script, answers) = &mut *self.script.lock();
        writeln!(script.stdin.as_ref().unwrap(), "{}", command.replace('\n', " ")).unwrap();
        answer(answers)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Waiting closes the script's input first.
        drop(self.script.get_mut().0.wait());
    }
}

impl Database<'_> {
    pub fn sql(&self, statement: &str) -> String {
        self.server.tell(&format!("sql {} {statement}", self.name))
    }

    pub fn relay(&self) -> Relay {
        let mut url = url::Url::parse(&self.url).unwrap();
        let (listener, server) = (TcpListener::bind("127.0.0.1:0").unwrap(), ("127.0.0.1", url.port().unwrap()));
        url.set_port(Some(listener.local_addr().unwrap().port())).unwrap();
        let relay = Relay { url: url.into(), stalled: Arc::default(), sockets: Arc::default() };
        let (stalled, sockets) = (Arc::clone(&relay.stalled), Arc::clone(&relay.sockets));
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(server) else { continue };
                for (from, to) in [(&client, &server), (&server, &client)] {
                    let (from, to, stalled) =
                        (from.try_clone().unwrap(), to.try_clone().unwrap(), Arc::clone(&stalled));
                    thread::spawn(move || pass(from, to, &stalled));
                }
                sockets.lock().extend([client, server]);
            }
        });
        relay
    }
}

impl Relay {
    /// Connections stay open and carry nothing, as when a firewall starts dropping packets.
    pub fn stall(&self) {
        self.stalled.store(true, SeqCst);
    }

    pub fn resume(&self) {
        self.stalled.store(false, SeqCst);
    }

    /// Ends the open connections, and loses whatever they were holding back.
    pub fn cut(&self) {
        self.sockets.lock().drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    }
}

/// Returns how long it took for `is_so` to hold.
pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) -> Duration {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < Duration::from_secs(30), "still waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
    start.elapsed()
}

fn answer(answers: &mut impl BufRead) -> String {
    let mut line = String::new();
    answers.read_line(&mut line).unwrap();
    line.strip_prefix("ok").unwrap_or_else(|| panic!("tests/postgres.sh: {line}")).trim().to_owned()
}

fn pass(mut from: TcpStream, mut to: TcpStream, stalled: &AtomicBool) {
    let mut buffer = [0; 16 << 10];
    drop(to.set_nodelay(true));
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        while stalled.load(SeqCst) {
            thread::sleep(Duration::from_millis(5));
        }
        if to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    drop(to.shutdown(Shutdown::Both));
}
