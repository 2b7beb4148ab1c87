//! Private PostgreSQL clusters, and a network between a node and its database that can fail.

use std::ffi::OsStr;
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
    flows: Arc<Mutex<Vec<Arc<Flow>>>>,
}

struct Flow {
    sockets: [TcpStream; 2],
    used_at: Mutex<Instant>,
    forgotten: AtomicBool,
}

impl Postgres {
    /// For tests that leave the server running.
    pub fn shared() -> &'static Self {
        static SHARED: LazyLock<Postgres> = LazyLock::new(|| Postgres::start(&[]));
        &SHARED
    }

    /// With a certificate and its key, it takes TLS connections only.
    pub fn start(tls: &[&Path]) -> Self {
        Self::run(tls)
    }

    /// Returns once the standby has each commit before it is acknowledged.
    pub fn synchronous_standby(&self) -> Self {
        let standby = Self::run(&["--follow", &self.base_url]);
        self.set("synchronous_standby_names", "*");
        wait_until("it streams", || self.tell("sql postgres SELECT sync_state FROM pg_stat_replication") == "sync");
        standby
    }

    pub fn set(&self, name: &str, value: &str) {
        self.tell(&format!("sql postgres ALTER SYSTEM SET {name} = '{value}'"));
        self.tell("sql postgres SELECT pg_reload_conf()");
    }

    pub fn address(&self) -> &str {
        self.base_url.split_once('@').unwrap().1
    }

    fn run(arguments: &[impl AsRef<OsStr>]) -> Self {
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/postgres.sh"));
        let mut script = script.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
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
        let relay = Relay { url: url.into(), stalled: Arc::default(), flows: Arc::default() };
        let (stalled, flows) = (Arc::clone(&relay.stalled), Arc::clone(&relay.flows));
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(server) else { continue };
                let used_at = Mutex::new(Instant::now());
                let flow = Arc::new(Flow { sockets: [client, server], used_at, forgotten: false.into() });
                for from in [0, 1] {
                    let (flow, stalled) = (Arc::clone(&flow), Arc::clone(&stalled));
                    thread::spawn(move || pass(&flow, from, &stalled));
                }
                flows.lock().push(flow);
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
        for flow in self.flows.lock().drain(..) {
            flow.sockets.iter().for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
        }
    }

    /// As a NAT does: the open connections that have been idle so long carry nothing ever again.
    /// Returns how many those are.
    pub fn forget(&self, idle: Duration) -> usize {
        let flows = self.flows.lock();
        let idle = flows.iter().filter(|flow| Arc::strong_count(flow) > 1 && flow.used_at.lock().elapsed() > idle);
        idle.filter(|flow| !flow.forgotten.swap(true, SeqCst)).count()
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

fn pass(flow: &Flow, from: usize, stalled: &AtomicBool) {
    let (mut from, mut to) = (&flow.sockets[from], &flow.sockets[1 - from]);
    let mut buffer = [0; 16 << 10];
    drop(to.set_nodelay(true));
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        while stalled.load(SeqCst) {
            thread::sleep(Duration::from_millis(5));
        }
        *flow.used_at.lock() = Instant::now();
        if !flow.forgotten.load(SeqCst) && to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    drop(to.shutdown(Shutdown::Both));
}
