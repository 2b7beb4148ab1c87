//! An upstream that records what reaches it. A request's `x-backend` header picks its behaviour.

use std::sync::Arc;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Request, Response, Version};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, JoinSet};
use tokio_rustls::TlsAcceptor;

pub struct Backend {
    pub port: u16,
    seen: Arc<Mutex<Vec<Seen>>>,
    task: JoinHandle<()>,
}

#[derive(Clone, Debug)]
pub struct Seen {
    pub method: String,
    pub target: String,
    pub version: Version,
    pub headers: HeaderMap,
    pub body: Bytes,
}

type Body = BoxBody<Bytes, std::io::Error>;

impl Backend {
    pub async fn start() -> Self {
        Self::start_at(0, None).await
    }

    pub async fn start_at(port: u16, tls: Option<TlsAcceptor>) -> Self {
        let listener = TcpListener::bind(("127.0.0.1", port)).await.unwrap();
        let (port, seen) = (listener.local_addr().unwrap().port(), Arc::<Mutex<Vec<Seen>>>::default());
        let record = Arc::clone(&seen);
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((socket, _)) = listener.accept().await {
                socket.set_nodelay(true).unwrap();
                let (record, tls) = (Arc::clone(&record), tls.clone());
                while connections.try_join_next().is_some() {}
                connections.spawn(async move {
                    let service = hyper::service::service_fn(move |request| answer(request, Arc::clone(&record)));
                    let http = hyper_util::server::conn::auto::Builder::new(TokioExecutor::new());
                    match tls {
                        None => http.serve_connection(TokioIo::new(socket), service).await,
                        Some(tls) => http.serve_connection(TokioIo::new(tls.accept(socket).await?), service).await,
                    }
                });
            }
        });
        Self { port, seen, task }
    }

    /// Closes the port and every connection.
    pub async fn stop(&mut self) {
        self.task.abort();
        drop((&mut self.task).await);
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// What has arrived since the last look.
    pub fn take(&self) -> Vec<Seen> {
        std::mem::take(&mut self.seen.lock())
    }

    /// The one request that has arrived since the last look.
    #[track_caller]
    pub fn only(&self) -> Seen {
        let [seen] = <[Seen; 1]>::try_from(self.take()).unwrap();
        seen
    }
}

impl Seen {
    /// Empty if the header is absent.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| std::str::from_utf8(value.as_bytes()).unwrap())
    }

    /// The token's claims, unverified.
    pub fn claims(&self) -> serde_json::Value {
        serde_json::from_slice(
            &BASE64_URL_SAFE_NO_PAD.decode(self.header("x-gateway-token").split('.').nth(1).unwrap()).unwrap(),
        )
        .unwrap()
    }
}

/// - `drop`: reads the request, then closes without an answer. `hang`: never answers.
/// - `count`: answers with the body's length, and keeps none of it.
/// - `download N`: N chunks of 64 KiB. `event`: one server-sent event, then silence.
/// - `part`: four bytes of a hundred, then silence. `part broken`: then it closes.
/// - `header NAME: VALUE`: adds that header to the usual answer. `status N`: gives it that status.
async fn answer(request: Request<Incoming>, record: Arc<Mutex<Vec<Seen>>>) -> std::io::Result<Response<Body>> {
    let (parts, mut incoming) = request.into_parts();
    let order = parts.headers.get("x-backend").map_or("", |order| order.to_str().unwrap()).to_owned();
    let (mut body, mut length) = (Vec::new(), 0);
    while let Some(frame) = incoming.frame().await {
        let data = frame.map_err(std::io::Error::other)?.into_data().unwrap_or_default();
        length += data.len();
        body.extend_from_slice(if order == "count" { &[] } else { &data });
    }
    let target = parts.uri.path_and_query().unwrap().to_string();
    if target != "/health" {
        record.lock().push(Seen {
            method: parts.method.to_string(),
            target,
            version: parts.version,
            headers: parts.headers,
            body: body.into(),
        });
    }

    let whole = |text: String| Full::from(text).map_err(|never| match never {}).boxed();
    let chunk = |bytes: Bytes| Ok(Frame::data(bytes));
    let (verb, argument) = order.split_once(' ').unwrap_or((&order, ""));
    let response = match (verb, Response::builder()) {
        ("drop", _) => return Err(std::io::ErrorKind::ConnectionAborted.into()),
        ("hang", _) => std::future::pending().await,
        ("count", response) => response.body(whole(length.to_string())),
        ("download", response) => {
            let chunks = stream::repeat(Bytes::from(vec![b'x'; 64 << 10])).take(argument.parse().unwrap());
            response.body(BodyExt::boxed(StreamBody::new(chunks.map(chunk))))
        }
        ("event", response) => {
            let events = stream::iter([chunk("data: one\n\n".into())]).chain(stream::pending());
            response.header("content-type", "text/event-stream").body(BodyExt::boxed(StreamBody::new(events)))
        }
        ("part", response) => {
            let (first, breaks) = (stream::iter([chunk("part".into())]), argument == "broken");
            let rest = stream::once(async move {
                tokio::time::sleep(std::time::Duration::from_millis(if breaks { 50 } else { 600_000 })).await;
                Err(std::io::ErrorKind::ConnectionAborted.into())
            });
            response.header("content-length", "100").body(BodyExt::boxed(StreamBody::new(first.chain(rest))))
        }
        ("status", response) => response.status(argument).body(whole("{}".into())),
        ("header", response) => {
            let (name, value) = argument.split_once(": ").unwrap();
            response.header(name, value).body(whole("{}".into()))
        }
        (_, response) => response.body(whole("{}".into())),
    };
    Ok(response.unwrap())
}
