//! A real gateway on a free port with a temporary store, real backends, and clients for it.

mod backend;
mod client;
mod scale;

use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use dalp_gateway::account::sweep::Sweep;
use dalp_gateway::config::Config;
use dalp_gateway::model::{Clock, Time};
use dalp_gateway::server::Server;
use serde_json::{Value, json};
use tempfile::TempDir;

pub use backend::{Backend, Seen};
pub use client::{Answer, Client, Raw};
pub use scale::Scale;

/// The public URL. The gateway does not compare ports, so it can listen on any.
pub const ORIGIN: &str = "https://localhost";
pub const PASSWORD: &str = "plum orbit ledger 4417";
pub const PIN: &str = "482913";
/// A signing write that reaches `signer`, and an ordinary route that reaches `app`.
pub const MINT: &str = "/api/v2/tokens/0xAb/mints";
pub const TOKENS: &str = "/api/v2/tokens";

const CONFIG: &str = r#"
server = { listen = "127.0.0.1:0", public_url = "https://localhost", threads = 2 }
tls = { cert = "certs/fullchain.pem", key = "certs/privkey.pem" }
metrics = { listen = "127.0.0.1:0" }
upstreams.app = { url = "$APP" }
upstreams.signer = { url = "$SIGNER", signing = true }
routes = [
  { path = "/api/v2/tokens/*/mints", methods = ["POST", "DELETE"], upstream = "signer", namespace = "token", signing = true },
  { path = "/api/v2/tokens/**", upstream = "app", namespace = "token", signing = true },
  { path = "/api/v2/contacts/**", upstream = "app", namespace = "contacts" },
  { path = "/api/rpc/token/list", upstream = "app", namespace = "token", protocol = "orpc", action = "read" },
  { path = "/api/rpc/token/**", upstream = "signer", namespace = "token", protocol = "orpc", signing = true },
  { path = "/setup/**", upstream = "app", access = "onboarding" },
  { path = "/assets/**", upstream = "app", access = "public" },
  { path = "/**", upstream = "app" },
]
"#;

pub struct Site {
    running: Option<Running>,
    pub folder: TempDir,
    /// Moves an in-process gateway's time. A spawned one keeps the system's.
    pub clock: Clock,
    pub app: Backend,
    pub signer: Backend,
    port: Arc<AtomicU16>,
    metrics_port: u16,
}

enum Running {
    InProcess(Box<Server>),
    Process(Child),
}

/// A user with their signed-in browser.
pub struct Person {
    pub client: Client,
    pub id: String,
    pub email: String,
    /// Set once they have enrolled.
    pub totp_uri: String,
    pub backup_codes: Vec<String>,
}

impl Site {
    /// Runs in this process. `settings` is TOML laid over the standard config, in which `$APP` and
    /// `$SIGNER` are the backends' URLs; a list in it replaces the standard one.
    pub async fn start(settings: &str) -> Self {
        let mut site = Self::prepare(settings).await;
        site.resume();
        site
    }

    /// Runs the real binary, which can be killed.
    pub async fn spawn(settings: &str) -> Self {
        let mut site = Self::prepare(settings).await;
        site.respawn().await;
        site
    }

    /// The folder, config and backends, with no gateway running yet.
    pub async fn prepare(settings: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        dalp_gateway::cli::init::write_certificate(&folder.path().join("certs"), &[]).unwrap();
        let (app, signer) = (Backend::start().await, Backend::start().await);
        let site =
            Self { running: None, folder, clock: Clock::default(), app, signer, port: Arc::default(), metrics_port: 0 };
        site.configure(settings);
        site
    }

    /// Writes the config, and has an in-process gateway reload it.
    pub fn configure(&self, settings: &str) {
        let fill =
            |text: &str| text.replace("$APP", &self.app.url()).replace("$SIGNER", &self.signer.url()).parse().unwrap();
        let mut config: toml::Table = fill(CONFIG);
        merge(&mut config, fill(settings));
        std::fs::write(self.path("gateway.toml"), config.to_string()).unwrap();
        if let Some(Running::InProcess(server)) = &self.running {
            assert!(server.reload(), "{:?}", Config::load(&self.path("gateway.toml")).err());
        }
    }

    /// Stops whatever runs, and starts in this process on the same store.
    pub fn resume(&mut self) {
        self.stop();
        let config = Config::load(&self.path("gateway.toml")).unwrap_or_else(|problems| panic!("{problems}"));
        let server = off_runtime(|| Server::start(config, self.clock.clone())).unwrap();
        self.port.store(server.addresses[0].port(), Ordering::SeqCst);
        self.metrics_port = server.metrics_address.port();
        self.running = Some(Running::InProcess(Box::new(server)));
    }

    /// Stops whatever runs, and starts the binary on the same store.
    pub async fn respawn(&mut self) {
        let mut command = self.binary();
        command.arg("run");
        self.launch(command).await;
    }

    /// Like `respawn`, with a command that ends by becoming `dalp-gateway run`.
    pub async fn launch(&mut self, mut command: Command) {
        self.stop();
        let log = std::fs::File::create(self.path("gateway.log")).unwrap();
        self.running = Some(Running::Process(command.current_dir(self.folder.path()).stderr(log).spawn().unwrap()));
        let line = eventually("the gateway to start", async || {
            let log = self.log();
            assert!(!log.contains("error:"), "{log}");
            log.split_inclusive('\n')
                .find(|line| line.contains("metrics on") && line.ends_with('\n'))
                .map(str::to_owned)
        })
        .await;
        let port = |text: &str| text.trim().trim_end_matches(']').rsplit(':').next().unwrap().parse().unwrap();
        let (public, private) = line.split_once(", metrics on").unwrap();
        self.port.store(port(public), Ordering::SeqCst);
        self.metrics_port = port(private);
    }

    /// Drains an in-process gateway. A spawned one gets SIGKILL.
    pub fn stop(&mut self) {
        match self.running.take() {
            Some(Running::InProcess(server)) => off_runtime(|| server.stop()),
            Some(Running::Process(mut child)) => drop((child.kill(), child.wait())),
            None => {}
        }
    }

    pub fn server(&self) -> &Server {
        let Some(Running::InProcess(server)) = &self.running else { panic!("not running in this process") };
        server
    }

    /// One whole sweep. Returns how many records it had swept after each step.
    pub fn sweep(&self) -> Vec<usize> {
        let (store, config) = (&self.server().gateway().services.store, self.server().config());
        let (mut sweep, mut steps) = (Sweep::begin(store, self.clock.now()).unwrap().unwrap(), Vec::new());
        loop {
            let more = sweep.advance(store, &config, self.clock.now()).unwrap();
            steps.push(sweep.swept);
            if !more {
                return steps;
            }
        }
    }

    pub fn process_id(&self) -> u32 {
        let Some(Running::Process(child)) = &self.running else { panic!("not running as a process") };
        child.id()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A spawned gateway's standard error.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("gateway.log")).unwrap()
    }

    /// Runs a command with `--json`, and `PASSWORD` on standard input. Returns success and output.
    pub fn try_command(&self, arguments: &[&str]) -> (bool, Value) {
        let mut child = self
            .binary()
            .arg("--json")
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        drop(std::io::Write::write_all(&mut child.stdin.take().unwrap(), PASSWORD.as_bytes()));
        let output = child.wait_with_output().unwrap();
        (
            output.status.success(),
            serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{arguments:?}: {output:?}")),
        )
    }

    pub fn command(&self, arguments: &[&str]) -> Value {
        let (ok, output) = self.try_command(arguments);
        assert!(ok, "{arguments:?}: {output}");
        output
    }

    pub fn audit(&self, filter: &[&str]) -> Vec<Value> {
        serde_json::from_value(self.command(&[&["audit", "search"], filter].concat())).unwrap()
    }

    /// A path on the metrics listener.
    pub async fn private(&self, path: &str) -> Answer {
        Answer::of(self.client().http.get(format!("http://127.0.0.1:{}{path}", self.metrics_port))).await
    }

    /// The value of one series, written as in the exposition format but without the common prefix.
    pub async fn metric(&self, series: &str) -> f64 {
        let (text, wanted) = (self.private("/metrics").await.text, format!("dalp_gateway_{series} "));
        text.lines().find_map(|line| line.strip_prefix(&wanted)).map_or(0.0, |value| value.parse().unwrap())
    }

    /// A new browser without cookies. It speaks HTTP/2.
    pub fn client(&self) -> Client {
        Client::new(&self.path("certs/ca.pem"), Arc::clone(&self.port))
    }

    /// Adds a user with `user add` and these flags, and signs them in.
    pub async fn user(&self, email: &str, flags: &[&str]) -> Person {
        let id = self.command(&[&["user", "add", email], flags].concat())["id"].as_str().unwrap().to_owned();
        let client = self.client();
        client.call("sign-in/email", json!({ "email": email, "password": PASSWORD })).await.ok();
        Person { client, id, email: email.to_owned(), totp_uri: String::new(), backup_codes: Vec::new() }
    }

    /// An enrolled platform admin who owns the organization `slug`, with `PIN` set.
    pub async fn owner(&self, slug: &str) -> Person {
        let mut owner = self.user(&format!("owner@{slug}.test"), &["--admin"]).await;
        self.enrol(&mut owner).await;
        owner.client.call("organization/create", json!({ "name": slug, "slug": slug })).await.ok();
        owner.client.call("wallet/pincode/enable", json!({ "pincode": PIN })).await.ok();
        owner
    }

    pub async fn enrol(&self, person: &mut Person) {
        let enrolment = person.client.call("two-factor/enable", json!({ "password": PASSWORD })).await.ok();
        person.totp_uri = enrolment["totpURI"].as_str().unwrap().to_owned();
        person.backup_codes = serde_json::from_value(enrolment["backupCodes"].clone()).unwrap();
        person
            .client
            .call("two-factor/verify-totp", json!({ "code": totp(&person.totp_uri, self.clock.now()) }))
            .await
            .ok();
    }

    /// Asserts that neither backend has had a request since the last look.
    pub fn assert_nothing_forwarded(&self) {
        let seen: Vec<_> = [self.app.take(), self.signer.take()].concat().into_iter().map(|seen| seen.target).collect();
        assert!(seen.is_empty(), "forwarded: {seen:?}");
    }

    /// `SOAK_BINARY` names another build, by its absolute path.
    pub fn binary(&self) -> Command {
        let mut command =
            Command::new(std::env::var_os("SOAK_BINARY").unwrap_or(env!("CARGO_BIN_EXE_dalp-gateway").into()));
        command.current_dir(self.folder.path());
        command
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        match self.running.take() {
            Some(Running::InProcess(server)) => off_runtime(|| drop(server)),
            running => {
                self.running = running;
                self.stop();
            }
        }
    }
}

impl Person {
    /// Creates a key, confirming with `PIN`. Returns its id and its secret.
    pub async fn key(&self, permissions: Value) -> (String, String) {
        let key = self
            .client
            .call("api-key/create", json!({ "permissions": permissions, "walletVerification": pin() }))
            .await
            .ok();
        (key["id"].as_str().unwrap().to_owned(), key["key"].as_str().unwrap().to_owned())
    }
}

/// `walletVerification` with `PIN`.
pub fn pin() -> Value {
    json!({ "verificationType": "PINCODE", "secretVerificationCode": PIN })
}

/// The code for an `otpauth://` URI, from an implementation that is not the gateway's.
pub fn totp(uri: &str, at: Time) -> String {
    let secret = uri.split_once("secret=").unwrap().1.split('&').next().unwrap();
    let output =
        Command::new("oathtool").args(["--totp", "--base32", "--now", &format!("@{}", at.seconds()), secret]).output();
    String::from_utf8(output.expect("oathtool is installed").stdout).unwrap().trim().to_owned()
}

/// Polls until `look` finds something, for up to a minute.
pub async fn eventually<T>(what: &str, mut look: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        if let Some(found) = look().await {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Runs what starts, blocks on or drops a runtime of its own.
pub fn off_runtime<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join().unwrap())
}

fn merge(base: &mut toml::Table, over: toml::Table) {
    for (key, value) in over {
        match (base.get_mut(&key), value) {
            (Some(toml::Value::Table(base)), toml::Value::Table(over)) => merge(base, over),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}
