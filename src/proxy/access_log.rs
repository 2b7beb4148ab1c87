//! One JSON line for each request. A line is dropped, and counted, rather than make a request wait.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use prometheus::IntCounter;
use serde::Serialize;

use super::session::ServerSession;
use crate::audit::{Event, clip};
use crate::model::text::safe_json;

const QUEUE: usize = 8_192;
const RESET_LINKS: &str = "/api/auth/reset-password/";

pub(super) struct AccessLog {
    queue: SyncSender<Box<Line>>,
    unwritten: Arc<AtomicUsize>,
    dropped: IntCounter,
}

#[derive(Serialize)]
struct Line {
    #[serde(flatten)]
    event: Event,
    http_method: String,
    path: String,
    /// None when the client left before an answer.
    status: Option<u16>,
    bytes: usize,
    duration_ms: f64,
}

impl AccessLog {
    /// The path `-` is standard output.
    pub fn start(path: &Path, dropped: IntCounter) -> Result<Self> {
        open(path).with_context(|| format!("opening the access log {}", path.display()))?;
        let (queue, lines) = mpsc::sync_channel::<Box<Line>>(QUEUE);
        let unwritten = Arc::new(AtomicUsize::new(0));
        let (path, lost, left) = (path.to_owned(), dropped.clone(), Arc::clone(&unwritten));
        std::thread::Builder::new().name("access-log".into()).spawn(move || {
            while let Ok(first) = lines.recv() {
                let batch: Vec<_> = std::iter::once(first).chain(lines.try_iter().take(QUEUE)).collect();
                let text: String = batch
                    .iter()
                    .filter_map(|line| serde_json::to_string(line).ok())
                    .map(|line| safe_json(line) + "\n")
                    .collect();
                // Opened for each batch, so that rotating the file needs no signal.
                if open(&path).and_then(|mut out| out.write_all(text.as_bytes())).is_err() {
                    lost.inc_by(batch.len() as u64);
                }
                left.fetch_sub(batch.len(), SeqCst);
                std::thread::sleep(Duration::from_millis(20));
            }
        })?;
        Ok(Self { queue, unwritten, dropped })
    }

    /// Waits for the queued lines, but not for ever: a reader that is stuck must not hold up a shutdown.
    pub fn flush(&self) {
        let deadline = Instant::now() + Duration::from_secs(5);
        while self.unwritten.load(SeqCst) > 0 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    pub fn write(&self, event: Event, session: &ServerSession, status: Option<u16>, duration: Duration) {
        let head = session.req_header();
        let line = Line {
            event,
            http_method: clip(head.method.as_str(), 16).to_owned(),
            path: loggable(head.uri.path()).to_owned(),
            status,
            bytes: session.body_bytes_sent(),
            duration_ms: duration.as_micros() as f64 / 1000.0,
        };
        self.unwritten.fetch_add(1, SeqCst);
        if self.queue.try_send(Box::new(line)).is_err() {
            self.unwritten.fetch_sub(1, SeqCst);
            self.dropped.inc();
        }
    }
}

/// A path fit for a log: short, and without a reset link's token. Queries are never logged.
pub(super) fn loggable(path: &str) -> &str {
    // However a mail program has mangled the link, and whether or not it still leads anywhere.
    let plain = percent_encoding::percent_decode_str(path).decode_utf8_lossy().to_ascii_lowercase();
    let has_token = plain.split_once("reset-password").is_some_and(|(_, rest)| !rest.is_empty());
    if has_token { RESET_LINKS } else { clip(path, 200) }
}

fn open(path: &Path) -> io::Result<Box<dyn Write>> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdout()));
    }
    Ok(Box::new(OpenOptions::new().append(true).create(true).mode(0o640).open(path)?))
}
