//! How far a relay has come, and why it may end early. The relay and its watchdog share this.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use http::StatusCode;
use http::header::CONTENT_TYPE;
use pingora::http::ResponseHeader;

use super::http2::Gone;
use super::upstream::Fault;

/// What the relay tells the watchdog. Both run in one task, so nothing here races.
#[derive(Default)]
pub(super) struct Progress {
    /// A count of steps, with the present [`Waiting`] in its low bits.
    step: AtomicU64,
    answer: OnceLock<Answer>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Waiting {
    /// Connecting has a limit of its own.
    ToConnect,
    /// To send its body, or to take the answer.
    ForClient,
    /// To take the request.
    ForUpstream,
    ForAnswer,
    /// For more of an answer that has begun.
    ForMore,
}

pub(super) struct Answer {
    status: StatusCode,
    pub at: Instant,
    pub kind: Kind,
}

/// Unless an answer is whole, each piece of it is news, and goes only to a caller who still stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Whole,
    /// Lines of JSON, or the messages of a gRPC read.
    Messages,
    /// A WebSocket or an event stream, which no shutdown can wait for.
    Endless,
}

/// Why a relay ended early.
#[derive(Debug)]
pub(super) enum Stop {
    Upstream(Fault, Option<Box<pingora::Error>>),
    ClientGone,
    ClientSlow,
    BodyBroken,
    BodyTooLarge,
    Revoked,
    Draining,
}

const STATES: [Waiting; 5] =
    [Waiting::ToConnect, Waiting::ForClient, Waiting::ForUpstream, Waiting::ForAnswer, Waiting::ForMore];

impl Progress {
    pub fn now(&self, waiting: Waiting) {
        self.step.store((self.step.load(Relaxed) & !7) + 8 + waiting as u64, Relaxed);
    }

    pub fn answer(&self, status: StatusCode, kind: Kind) {
        self.answer.get_or_init(|| Answer { status, at: Instant::now(), kind });
    }

    pub fn carries_events(&self) -> bool {
        self.answer.get().is_some_and(|answer| answer.kind != Kind::Whole)
    }

    /// A number that changes with every step, and what is awaited at this one.
    pub fn step(&self) -> (u64, Waiting) {
        let step = self.step.load(Relaxed);
        (step, STATES[(step & 7) as usize % STATES.len()])
    }

    pub fn answered(&self) -> Option<&Answer> {
        self.answer.get()
    }

    pub fn status(&self) -> Option<StatusCode> {
        self.answer.get().map(|answer| answer.status)
    }

    pub fn answered_at(&self) -> Option<Instant> {
        self.answer.get().map(|answer| answer.at)
    }
}

impl Kind {
    pub fn of(head: &ResponseHeader, is_read: bool) -> Self {
        let media = head.headers.get(CONTENT_TYPE).map(|media| media.as_bytes()).unwrap_or_default();
        let is = |start: &str| media.get(..start.len()).is_some_and(|it| it.eq_ignore_ascii_case(start.as_bytes()));
        let lines = ["application/x-ndjson", "application/jsonl", "application/json-seq", "multipart/x-mixed-replace"];
        if is("text/event-stream") || head.status == StatusCode::SWITCHING_PROTOCOLS {
            Self::Endless
        } else if lines.into_iter().any(is) || (is_read && is("application/grpc")) {
            Self::Messages
        } else {
            Self::Whole
        }
    }
}

impl From<Gone> for Stop {
    fn from(_: Gone) -> Self {
        Self::ClientGone
    }
}
